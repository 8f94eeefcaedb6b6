import fc from "fast-check";
import { expect, it } from "vitest";
import { hostRefusal, originRefusal } from "../../../protocol/http/gate.js";

const gate = { ownsName: () => false, origins: [], secure: false };
const pieces = ["127.0.0.1", "localhost", "other.example", "http://", "[::1]", ":8080", ...":.@/\\#?%[] \t"];
const header = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.array(fc.constantFrom(...pieces), { maxLength: 6 }).map((parts) => parts.join("")),
);

it("lets no Host that holds a foreign name pass, nor an Origin on a foreign host", { timeout: 0 }, () => {
  fc.assert(
    fc.property(header, header, (host, origin) => {
      if (hostRefusal(gate, host) === undefined) expect(host).not.toContain("other");
      if (originRefusal(gate, origin, "127.0.0.1:8080") === undefined) {
        expect(new URL(origin).host).toBe("127.0.0.1:8080");
      }
    }),
    { seed: 8080, numRuns: Number(process.env.FUZZ_RUNS ?? 1000) },
  );
});
