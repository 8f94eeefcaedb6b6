import { expect, test } from "vitest";
import { runCampaign } from "./campaign.js";
import { LINES } from "./tally.js";

const MOST_FAULTS = 400;

test.each(Object.entries(LINES))("a fault planted as %s shows as %s", async (line) => {
  const enough = (tally) => tally.against(line).length > 0 || tally.total("faults") > MOST_FAULTS;
  const tally = await runCampaign({ seed: 1, plant: line, burstsPerRound: 6, patienceMs: 2000, enough });
  const [first] = tally.against(line);
  console.log(`${line}, within ${tally.total("faults")} faults: ${first?.detail}`);
  expect(first).toBeDefined();
});
