export type Failure = Error & { readonly code?: unknown; readonly reason?: unknown };

const HANG_UPS: ReadonlySet<unknown> = new Set(["ECONNRESET", "EPIPE"]);

/** How brokers that lack MQTT 5 refuse it: in either version's code, or with garbage. */
const OLDER_BROKER_CODES: ReadonlySet<unknown> = new Set([1, 132, 129]);

const UNKNOWN_AUTHORITY = "the broker's certificate is not signed by an authority that we know; give its file as ca";

/** OpenSSL's own text is a stack of source files, and names no remedy. */
const TLS_REASONS: Readonly<Record<string, string>> = {
  SELF_SIGNED_CERT_IN_CHAIN: UNKNOWN_AUTHORITY,
  DEPTH_ZERO_SELF_SIGNED_CERT: UNKNOWN_AUTHORITY,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: UNKNOWN_AUTHORITY,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: UNKNOWN_AUTHORITY,
  ERR_SSL_TLSV13_ALERT_CERTIFICATE_REQUIRED: "the broker demands a client certificate; give cert and key",
  ERR_SSL_TLSV1_ALERT_UNKNOWN_CA: "the broker does not trust the authority that signed our client certificate",
  ERR_SSL_WRONG_VERSION_NUMBER: "this port does not speak TLS; check the url",
};

const hungUp = (failure: Failure | undefined): boolean => failure === undefined || HANG_UPS.has(failure.code);

export const mayBeOlderBroker = (failure: Failure | undefined): boolean =>
  hungUp(failure) || OLDER_BROKER_CODES.has(failure?.code);

/** Why a connection ended, or an attempt that the broker never `accepted`. */
export function reasonOf(failure: Failure | undefined, accepted: boolean): string {
  if (failure === undefined || hungUp(failure)) {
    const advice = "; if this lasts, check that the url suits the port (mqtts:// for TLS), and any client certificate";
    return `the broker closed the connection${accepted ? "" : advice}`;
  }
  const { code, reason, message } = failure;
  // A host with several addresses fails with an error that has a code but no message.
  return TLS_REASONS[String(code)] ?? (typeof reason === "string" ? reason : message.trim() || String(code));
}
