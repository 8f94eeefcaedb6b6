import { beforeEach, expect, it, vi } from "vitest";
import { READ_WRITE } from "../../../db/index.js";
import { LogIns } from "../../../ioc/access/log-in.js";
import { verifyPassword } from "../../../ioc/access/password.js";

vi.mock("../../../ioc/access/password.js");

let hashing;
beforeEach(() => {
  hashing = { now: 0, most: 0, passwords: [] };
  verifyPassword.mockImplementation(async (password, hash) => {
    hashing.most = Math.max(hashing.most, ++hashing.now);
    hashing.passwords.push(String(password));
    await new Promise(setImmediate);
    hashing.now -= 1;
    return hash === `hash of ${password}`;
  });
});

const users = ["ops", "hmi"].map((name) => ({ name, passwordHash: `hash of ${name}-pw`, role: "write", pvs: ["*"] }));

/** Its clock records each delay, and ends it at once unless `stopped`. */
function logInsOf(access = { users }) {
  const clock = {
    ms: 0,
    delays: [],
    stopped: false,
    monotonic: () => clock.ms,
    after(ms, call) {
      clock.delays.push(ms);
      if (!clock.stopped) setImmediate(call);
      return () => {};
    },
  };
  const logIns = new LogIns(access, clock);
  const attempt = async (username, password, address = "192.0.2.7", abandoned = () => false) => {
    const outcome = await logIns.logIn({ address, username, password: Buffer.from(password), abandoned });
    return outcome.refused ?? outcome.user;
  };
  return { logIns, clock, attempt };
}

it("slows repeated failures more and more, and forgives them in ten minutes", async () => {
  const { clock, attempt } = logInsOf();
  for (let i = 0; i < 9; i++) expect(await attempt("ops", `guess ${i}`)).toBe("bad-credentials");
  expect(clock.delays).toEqual([250, 500, 1000, 2000, 4000, 4000]);
  clock.ms += 600_001;
  await attempt("ops", "guess");
  expect(clock.delays).toHaveLength(6);
});

it("holds back even a right guess behind the wrong ones, but no other user or address", async () => {
  const { logIns, clock, attempt } = logInsOf();
  await attempt("ops", "ops-pw");
  clock.stopped = true;
  const answered = [];
  const guesses = ["a", "b", "c", "d", "ops-pw"].map((guess) => attempt("ops", guess).then(() => answered.push(guess)));
  await expect.poll(() => clock.delays).toEqual([250]);
  expect(await attempt("hmi", "hmi-pw")).toBe("hmi");
  expect(await attempt("ops", "ops-pw", "192.0.2.8")).toBe("ops");
  expect(answered).toEqual(["a", "b", "c"]);
  logIns.close();
  await Promise.all(guesses);
});

it("hashes a proven password once, and never takes it for another user's", async () => {
  const { attempt } = logInsOf();
  expect(await Promise.all(Array.from({ length: 1000 }, () => attempt("ops", "ops-pw")))).toEqual(
    Array(1000).fill("ops"),
  );
  expect(hashing.passwords).toEqual(["ops-pw"]);
  expect(await attempt("hmi", "ops-pw")).toBe("bad-credentials");
});

it("hashes one at a time, for unknown names too, and takes addresses in turn", async () => {
  const { attempt } = logInsOf();
  const flood = Array.from({ length: 50 }, (_, i) => attempt(`name ${i}`, "guess"));
  await Promise.all([...flood, attempt("ops", "ops-pw", "192.0.2.8")]);
  expect(hashing.most).toBe(1);
  expect(hashing.passwords).toHaveLength(51);
  expect(hashing.passwords.indexOf("ops-pw")).toBe(1);
});

it("bounds the log-ins that wait, and hashes nothing for a client that has left", async () => {
  const { attempt } = logInsOf();
  const answers = await Promise.all(Array.from({ length: 1100 }, () => attempt("ops", "ops-pw")));
  expect(answers.filter((answer) => answer === "busy")).toHaveLength(100);
  expect(await attempt("hmi", "guess", "192.0.2.7", () => true)).toBe("busy");
  expect(hashing.passwords).toEqual(["ops-pw"]);
});

it("counts a guess at a proven password although the guesser leaves before it is hashed", async () => {
  const { clock, attempt } = logInsOf();
  await attempt("ops", "ops-pw");
  for (let i = 0; i < 5; i++) {
    let asked = 0;
    await attempt("ops", `guess ${i}`, "192.0.2.7", () => asked++ > 0);
  }
  expect([hashing.passwords, clock.delays]).toEqual([["ops-pw"], [250, 500]]);
});

it("takes a client that gives a name as anonymous while there are no users", async () => {
  const { logIns } = logInsOf({ users: [] });
  const identity = await logIns.logIn({
    address: "::1",
    username: "admin",
    password: undefined,
    abandoned: () => false,
  });
  expect(identity).toEqual({ user: undefined, grant: READ_WRITE });
});
