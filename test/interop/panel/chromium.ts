import { chromium } from "playwright-core";
import { tool } from "../../support/tools.js";

/** Debian's Chromium, unable to look up any name, so that neither it nor the page can leave loopback. */
export const launchChromium = () =>
  chromium.launch({
    executablePath: tool("chromium"),
    args: [
      "--disable-background-networking",
      "--disable-component-update",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
      "--disable-gpu",
    ],
  });
