import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

/** A TCP proxy on loopback that can add latency, count bytes, and stall or cut its connections. */
export class TcpProxy {
  bytesToServer = 0;
  bytesToClient = 0;
  /** Cuts every connection once this many bytes have gone to clients. */
  cutAfterBytesToClient = Number.POSITIVE_INFINITY;
  port = 0;
  private cutOnceAt = Number.POSITIVE_INFINITY;
  private readonly sockets = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (client) => this.join(client));

  static async start(targetUrl: string, latencyMs = 0): Promise<TcpProxy> {
    const proxy = new TcpProxy(targetUrl, latencyMs);
    await once(proxy.server.listen(0, "127.0.0.1"), "listening");
    proxy.port = (proxy.server.address() as AddressInfo).port;
    return proxy;
  }

  private constructor(
    public targetUrl: string,
    private readonly latencyMs: number,
  ) {}

  get url(): string {
    return this.targetUrl.replace(/\d+$/, String(this.port));
  }

  cut(): void {
    this.cutOnceAt = Number.POSITIVE_INFINITY;
    for (const socket of this.sockets) socket.destroy();
  }

  cutOnceAfterBytesToClient(bytes: number): void {
    this.cutOnceAt = this.bytesToClient + bytes;
  }

  /** Passes nothing on, and so stops both ends, for this long. */
  async stall(millis: number): Promise<void> {
    const sockets = [...this.sockets];
    for (const socket of sockets) socket.pause();
    await sleep(millis);
    for (const socket of sockets) socket.resume();
  }

  async dispose(): Promise<void> {
    this.cut();
    this.server.close();
  }

  private join(client: Socket): void {
    const upstream = connect({ port: Number(new URL(this.targetUrl).port), host: "127.0.0.1", noDelay: true });
    for (const [from, to, counter] of [
      [client, upstream, "bytesToServer"],
      [upstream, client, "bytesToClient"],
    ] as const) {
      this.sockets.add(from);
      from.on("error", () => {}).on("close", () => this.sockets.delete(from) && to.destroy());
      from.on("data", async (chunk) => {
        this[counter] += chunk.length;
        if (this.bytesToClient > Math.min(this.cutAfterBytesToClient, this.cutOnceAt)) this.cut();
        if (this.latencyMs > 0) await sleep(this.latencyMs / 2);
        to.write(chunk);
      });
    }
  }
}
