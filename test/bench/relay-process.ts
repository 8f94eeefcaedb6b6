/** Copies bytes between its clients and a controller. */
import { once } from "node:events";
import { createServer } from "node:net";
import { reach, serveParent } from "./processes.js";

serveParent({
  async start(port) {
    const controller = await reach(port);
    const server = createServer({ noDelay: true }, (client) => {
      client.on("error", () => {});
      client.pipe(controller).pipe(client);
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    return server.address().port;
  },
});
