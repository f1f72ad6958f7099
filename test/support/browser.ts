import { type Browser, chromium } from "playwright-core";

/** Debian's Chromium, unable to resolve any name. */
export function launchBrowser(): Promise<Browser> {
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"];
  return chromium.launch({ executablePath: "/usr/bin/chromium", args });
}
