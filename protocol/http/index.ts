export type { Gate } from "./gate.js";
export { type HttpOptions, HttpServer, type Page } from "./server.js";
