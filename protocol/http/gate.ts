/**
 * Keeps foreign web pages out. A browser lets any page open a WebSocket to any address, so the Origin must be ours. And
 * a page can point its own DNS name at us, which makes Origin and Host agree, so the Host must be a name of ours too.
 */
import { isIP } from "node:net";
import { quoted } from "../../db/index.js";

export interface Gate {
  /** Whether this DNS name, in lower case, is the server's. Addresses and `localhost` cannot be rebound, and always pass. */
  ownsName(name: string): boolean;
  /** Other sites whose pages may open the WebSocket. */
  readonly origins: readonly string[];
  readonly secure: boolean;
}

/** Stricter than `URL`, which would find a host in `name@127.0.0.1` or `127.0.0.1/name`. */
const HOST_HEADER = /^(?:\[([0-9a-f:.]{2,45})\]|([a-z0-9_.-]{1,254}))(?::\d{1,5})?$/;

const parseUrl = (text: string): URL | undefined => (URL.canParse(text) ? new URL(text) : undefined);

/** Why a request with this Host header is refused, or undefined when it may pass. */
export function hostRefusal(gate: Gate, host: string | undefined): string | undefined {
  const match = HOST_HEADER.exec(host?.toLowerCase() ?? "");
  if (match === null) return "the request has no valid Host header";
  const name = (match[1] ?? match[2] ?? "").replace(/\.$/, "");
  if (isIP(name) !== 0 || name === "localhost" || gate.ownsName(name)) return undefined;
  return `${quoted(name)} is not a name of this IOC; if it should be, add it to http.hosts in the config`;
}

/** Why a WebSocket with these headers is refused. One without an Origin is not from a web page, and may pass. */
export function originRefusal(gate: Gate, origin: string | undefined, host: string | undefined): string | undefined {
  if (origin === undefined) return undefined;
  const url = parseUrl(origin);
  // An https page may reach a plain server through a proxy; a plain page must not reach a secure one.
  const ourScheme = url?.protocol === "https:" || (url?.protocol === "http:" && !gate.secure);
  if (url !== undefined && ourScheme && url.host === parseUrl(`${url.protocol}//${host}`)?.host) return undefined;
  const listed = gate.origins.some((allowed) => parseUrl(allowed)?.origin === url?.origin);
  if (url !== undefined && url.origin !== "null" && listed) return undefined;
  return `a page from ${quoted(origin)} may not connect; if it should, add it to http.origins in the config`;
}
