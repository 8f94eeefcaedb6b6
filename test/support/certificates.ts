import { generateKeyPairSync, randomBytes, sign, X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

/** One DER element. Node can read a certificate but not make one, and the unit tests may need nothing but Node. */
function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(0x06, Buffer.from(hex, "hex"));
const named = (commonName) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, commonName))));
const inDays = (days) =>
  der(0x17, new Date(Date.now() + days * 86_400_000).toISOString().replace(/^\d\d|[-T:]|\.\d+/g, ""));
const extension = (id, value, ...critical) => sequence(oid(id), ...critical, der(0x04, value));

const TRUE = der(0x01, [0xff]);
const ECDSA_WITH_SHA256 = sequence(oid("2a8648ce3d040302"));
const IS_AUTHORITY = [extension("551d13", sequence(TRUE), TRUE), extension("551d0f", der(0x03, [1, 0x06]), TRUE)];
const FOR_LOOPBACK = extension("551d11", sequence(der(0x82, "localhost"), der(0x87, [127, 0, 0, 1])));

function certify(folder, name, issuer = undefined) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const keyId = randomBytes(20);
  const signer = issuer ?? { name, privateKey, keyId };
  const ids = [extension("551d0e", der(0x04, keyId)), extension("551d23", sequence(der(0x80, signer.keyId)))];
  const signed = sequence(
    der(0xa0, der(0x02, [2])),
    der(0x02, [1], randomBytes(8)),
    ECDSA_WITH_SHA256,
    named(signer.name),
    sequence(inDays(-1), inDays(1)),
    named(name),
    publicKey.export({ type: "spki", format: "der" }),
    der(0xa3, sequence(...ids, ...(issuer ? [FOR_LOOPBACK] : IS_AUTHORITY))),
  );
  const whole = sequence(signed, ECDSA_WITH_SHA256, der(0x03, [0], sign("sha256", signed, signer.privateKey)));
  const files = { cert: join(folder, `${name}.crt`), key: join(folder, `${name}.key`) };
  writeFileSync(files.cert, new X509Certificate(whole).toString());
  writeFileSync(files.key, privateKey.export({ type: "pkcs8", format: "pem" }));
  return { name, privateKey, keyId, files };
}

/** A new authority, whose certificate is the file `ca`. `issue` gives the files of one for localhost and 127.0.0.1. */
export function authorityIn(folder, name = "authority") {
  const authority = certify(folder, name);
  return { ca: authority.files.cert, issue: (subject) => certify(folder, subject, authority).files };
}
