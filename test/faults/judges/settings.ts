import { describePut } from "../ledger.js";

/** After a restart, a setting has its last acknowledged value, or that of a put whose outcome nobody heard. */
export class SettingJudge {
  #settings = new Map();

  constructor(tally) {
    this.tally = tally;
  }

  sent(put) {
    if (put.kind !== "setting") return;
    if (!this.#settings.has(put.pv)) this.#settings.set(put.pv, { acknowledged: undefined, unheard: new Set() });
    this.#settings.get(put.pv).unheard.add(put);
  }

  answered(put, state) {
    if (put.kind !== "setting" || state === "accepted") return;
    const setting = this.#settings.get(put.pv);
    // A reply can come through a site broker long after it was given up, and then proves nothing of the order.
    if (put.client.gone && put.client.kind === "uplink") return;
    setting.unheard.delete(put);
    if (!put.succeeded) return;
    setting.acknowledged = put;
    this.onAcknowledged?.();
  }

  /** Reads every setting from an IOC that has just started. */
  async verify(reader) {
    const check = async ([pv, setting]) => {
      const { acknowledged, unheard } = setting;
      if (acknowledged === undefined) return;
      const found = await reader.get(pv, acknowledged.value);
      const standing = [acknowledged, ...unheard].find(({ value }) => value === found);
      this.tally.count("checked", "settings after a restart");
      if (standing === undefined) this.tally.violation("lostSetting", `${describePut(acknowledged)} is now ${found}`);
      setting.acknowledged = standing;
      unheard.clear();
    };
    await Promise.all([...this.#settings].map(check));
  }
}
