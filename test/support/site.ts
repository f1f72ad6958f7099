import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingHttpHeaders, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";

type Page = string | ((response: ServerResponse) => void);

/** A web site on loopback that remembers its requests. */
export class Site {
  url = "";
  private readonly pages = new Map<string, Page>();
  private readonly requests: { url: string; headers: IncomingHttpHeaders }[] = [];
  private readonly server = createServer(({ url: path, headers }, response) => {
    const page = this.pages.get(this.url + path);
    this.requests.push({ url: this.url + path, headers });
    if (typeof page === "function") page(response);
    else response.writeHead(page === undefined ? 404 : 200).end(page);
  });

  static async start(): Promise<Site> {
    const site = new Site();
    await once(site.server.listen(0, "127.0.0.1"), "listening");
    site.url = `http://127.0.0.1:${(site.server.address() as AddressInfo).port}`;
    return site;
  }

  /** Gives its URL. */
  add(folder: string, page: Page): string {
    const url = `${this.url}/${folder}/${randomUUID()}`;
    this.pages.set(url, page);
    return url;
  }

  redirect(folder: string, location: string): string {
    return this.add(folder, (response) => response.writeHead(302, { location }).end());
  }

  requestsFor(url: string): IncomingHttpHeaders[] {
    return this.requests.filter((request) => request.url === url).map(({ headers }) => headers);
  }

  stop(): void {
    this.server.close().closeAllConnections();
  }
}
