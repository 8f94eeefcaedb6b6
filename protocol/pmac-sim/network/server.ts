import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { hrtimeMs } from "../clock.js";
import { CommandPort } from "../command-port.js";
import type { Controller } from "../controller.js";
import type { Happening } from "../events.js";
import type { SimulatorOptions } from "../options.js";
import { Picker } from "../picker.js";
import { asciiReader } from "./ascii.js";
import { Connection } from "./connection.js";
import { EthernetCard } from "./ethernet.js";
import { callAt } from "./precise-timer.js";
import { type ReplyFault, spoil } from "./reply-faults.js";
import type { Request } from "./transport.js";

/**
 * How a link is silent while its sockets stay open. `requests`: they are lost. `replies`: requests run, and their
 * replies are lost. `held`: requests wait, as TCP keeps them over a pulled cable, and run when the silence ends,
 * even if the client has closed its socket since; only a reset withdraws them.
 */
export type Silence = "requests" | "replies" | "held";

/** A client that floods is not read from while this many of its requests wait. */
const MAX_WAITING = 64;
const MAX_SOCKETS = 256;
const FEW_SOCKETS = 4;
const IDLE_EXPIRY_MS = 10_000;

interface Job {
  connection: Connection;
  request: Request;
  arrivedMs: number;
}

interface Hooks {
  /** Runs `action` on the controller, for a client. */
  act<T>(action: () => T): T;
  trace: ((line: string) => void) | undefined;
}

/** The TCP side. There is one controller behind all connections, so it serves one request at a time. */
export class Server {
  port: number;
  overlaps = 0;
  requestCount = 0;
  readonly host: string;
  readonly connections = new Set<Connection>();
  readonly refusals = new Picker<number>();
  readonly replyFaults = new Picker<ReplyFault>();
  readonly sharedPort: CommandPort;
  private readonly card: EthernetCard | undefined;
  private readonly listener = createServer({ noDelay: true }, (socket) => this.accept(socket));
  private silence: Silence | undefined;
  private jobs: Job[] = [];
  private cancelReply: (() => void) | undefined;
  private freeAtMs = 0;
  private lastId = 0;
  private deadSockets = 0;

  constructor(
    private readonly controller: Controller,
    private readonly options: SimulatorOptions,
    private readonly hooks: Hooks,
  ) {
    this.port = options.port ?? 1025;
    this.host = options.host ?? "127.0.0.1";
    this.card = options.transport === "ascii" ? undefined : new EthernetCard(controller);
    this.sharedPort = new CommandPort(controller, this.refusals);
  }

  async listen(): Promise<void> {
    if (this.listener.listening) return;
    try {
      await once(this.listener.listen(this.port, this.host), "listening");
    } catch (cause) {
      const { code, message } = cause as NodeJS.ErrnoException;
      const reason = code === "EADDRINUSE" ? "the port is in use; stop what holds it, or choose another" : message;
      throw new Error(`The simulator cannot listen on ${this.host}:${this.port}: ${reason}`, { cause });
    }
    this.port = (this.listener.address() as AddressInfo).port;
  }

  async stopListening(): Promise<void> {
    const closed = new Promise((resolve) => this.listener.close(resolve));
    this.dropConnections();
    this.cancelReply?.();
    this.cancelReply = undefined;
    await closed;
  }

  dropConnections(): void {
    this.jobs = [];
    for (const connection of this.connections) {
      connection.reset();
      this.forget(connection, false);
    }
  }

  /** A terminal server has its own power, so its connections outlast the controller's. */
  powerUp(): void {
    if (this.card) this.dropConnections();
    this.card?.powerUp();
    this.deadSockets = 0;
  }

  setSilence(silence: Silence | undefined): void {
    this.silence = silence;
    this.serve();
  }

  sendUnsolicited(text: string): void {
    if (this.card && !this.controller.quirks.has("unsolicitedPushed")) {
      const ports = new Set([this.sharedPort, ...[...this.connections].map(({ port }) => port)]);
      for (const port of ports) port.queue(text);
    } else if (!this.silence) {
      for (const connection of this.connections) connection.send([{ afterMs: 0, text }]);
    }
  }

  private report(happening: Happening): void {
    this.hooks.act(() => this.controller.report(happening));
  }

  private accept(socket: Socket): void {
    const { quirks, clock } = this.controller;
    const port = quirks.has("separatePorts") ? new CommandPort(this.controller, this.refusals) : this.sharedPort;
    const connection = new Connection(++this.lastId, socket, port);
    socket.on("error", () => {
      this.jobs = this.jobs.filter((job) => job.connection !== connection);
    });
    const slots = quirks.has("fourSockets") || quirks.has("deadSocketsKeepSlots") ? FEW_SOCKETS : MAX_SOCKETS;
    if (this.connections.size + this.deadSockets >= slots) return connection.reset();
    this.connections.add(connection);
    this.report({ kind: "connect", connection: connection.id });
    const read = this.card?.reader() ?? asciiReader();
    socket.on("close", (failed) => this.forget(connection, !failed && socket.readableEnded));
    let heardAt = clock.now();
    socket.on("data", (bytes) => {
      const arrivedMs = hrtimeMs();
      if (quirks.has("idleSocketsExpire")) {
        if (clock.now() - heardAt >= IDLE_EXPIRY_MS) return connection.reset();
        heardAt = clock.now();
      }
      const requests = read(bytes);
      if (!requests) return connection.reset();
      if (this.silence === "requests") return;
      for (const request of requests) this.admit({ connection, request, arrivedMs });
      this.serve();
    });
  }

  private forget(connection: Connection, orderly: boolean): void {
    if (!this.connections.delete(connection)) return;
    const { controller } = this;
    this.report({ kind: "disconnect", connection: connection.id });
    if (connection.port !== this.sharedPort) controller.buffers.close(connection.port.addressing);
    if (!orderly && controller.quirks.has("deadSocketsKeepSlots")) this.deadSockets++;
    if (this.connections.size === 0) this.hooks.act(() => controller.hostsGone());
  }

  private admit(job: Job): void {
    const { connection, request } = job;
    this.requestCount++;
    this.report({ kind: "request", connection: connection.id, request: request.name, line: request.line });
    if (connection.owesReply && !request.urgent && !connection.lastWasUrgent) {
      this.overlaps++;
      this.report({ kind: "overlap", connection: connection.id });
    }
    connection.lastWasUrgent = request.urgent === true;
    if (++connection.waiting >= MAX_WAITING) connection.socket.pause();
    this.jobs.push(job);
  }

  /** A request runs as soon as the controller is free, and its reply is held for the rest of the latency. */
  private serve(): void {
    while (!this.cancelReply && this.silence !== "held") {
      const job = this.jobs.shift();
      if (!job) return;
      const { port } = job.connection;
      const valuesBefore = port.valueCount;
      const reply = this.hooks.act(() => job.request.run(port));
      const { latency = 0, itemLatency = 0 } = this.options;
      const costMs = latency + itemLatency * (port.valueCount - valuesBefore);
      if (costMs === 0) this.answer(job, reply);
      else {
        this.cancelReply = callAt(Math.max(job.arrivedMs, this.freeAtMs) + costMs, () => {
          this.cancelReply = undefined;
          this.freeAtMs = hrtimeMs();
          this.answer(job, reply);
          this.serve();
        });
      }
    }
  }

  private answer({ connection, request }: Job, reply: string): void {
    if (--connection.waiting === 0) connection.socket.resume();
    if (reply === "" || this.silence === "replies" || this.silence === "requests") return;
    const fault = this.replyFaults.armed ? this.replyFaults.pick(request.line, true) : undefined;
    if (fault?.kind === "reset") return connection.reset();
    const pieces = spoil(reply, fault);
    connection.send(pieces);
    this.hooks.trace?.(
      `${this.controller.clock.now().toFixed(3)} reply connection=${connection.id} ${JSON.stringify(pieces.map(({ text }) => text).join(""))}`,
    );
  }
}
