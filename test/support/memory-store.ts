/** A store that outlives the records that use it. While `failure` is set, saves fail with it. */
export function memoryStore(clock) {
  const store = {
    records: new Map(),
    failure: undefined,
    load: (record) => store.records.get(record),
    save(record, saved, done) {
      clock.after(3, () => {
        if (store.failure === undefined) store.records.set(record, JSON.parse(JSON.stringify(saved)));
        done(store.failure);
      });
    },
  };
  return store;
}
