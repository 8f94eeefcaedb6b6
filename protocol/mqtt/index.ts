export type { Credentials, Identity, LogIn, Refusal } from "./admission.js";
export { Broker } from "./broker.js";
export { LIMITS } from "./limits.js";
export { topicsUnder } from "./topics.js";
