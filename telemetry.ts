/**
 * telemetry.ts 0.2.0: events, spans, logs and metrics for Node, in one file with no dependencies.
 * Records go to rotated JSONL files, to a SQLite index where Node has one, and to any OTLP collector.
 *
 *   import { telemetry } from "./telemetry.ts";
 *   telemetry.record({ category: "app", name: "started" });
 *   await telemetry.span("build", async () => telemetry.log.info("working"));
 *
 *   TELEMETRY_STATE_ROOT=./state                        where the files go
 *   OTEL_EXPORTER_OTLP_ENDPOINT=http://localhost:4318   without it, nothing leaves the machine
 *   TELEMETRY_DISABLED=1                                turns it all off
 *   node telemetry.ts --help                            reads what was recorded
 *
 * Runs as it is on Node 22.18+, and compiled on Node 20.16+. Importing it does nothing.
 *
 * The file has three parts. Each section uses only those above it.
 *
 *   Part 1, Recorder: all that decides what is stored and what leaves the machine. `createRecorder` returns it alone.
 *     API, Helpers, Failures, Settings, Redaction, Sanitiser, Errors, Files, Retention, Records, Lines, Log writing,
 *     Trace context, Lifetimes, Spans, Logs, Metrics, Agents, OTLP, Protobuf, Outbox, Leaving, Transport, Delivery,
 *     Engine, Recorder
 *   Part 2, Bridges: records from code that knows nothing of this file.
 *     Bridge API, Console and loggers, HTTP spans, HTTP servers, HTTP clients, OpenTelemetry, Bridges
 *   Part 3, Reader: the index, queries, the page and the command line.
 *     Reader API, Steps, Log reading, Bundle files, Agent calls, Database, Legacy import, Salvage, Index, Reading,
 *     Forgetting, Summary, Lint, Views, Page, Routes, Telemetry, Terminal, Command line
 *
 * To keep Part 1 alone, cut the file at the banner of Part 2:
 *   sed '/^\/\/ ══ Part 2/,$d' telemetry.ts > recorder.ts
 *
 * SPDX-License-Identifier: MIT
 */

// ══ Part 1: Recorder ════════════════════════════════════════════════════════════════════════════════════════════════
// event, span, log, metric ─▶ bound and redact ─▶ record ─┬▶ JSONL log
//                                                         └▶ outbox ─▶ OTLP over HTTP

import type { Agent, ClientRequest, IncomingHttpHeaders } from "node:http";

// Not `import`, which would load every lazy part of these modules, and slow each start of the host.
const { AsyncLocalStorage } = process.getBuiltinModule("node:async_hooks");
const fs = process.getBuiltinModule("node:fs");
const path = process.getBuiltinModule("node:path");
const util = process.getBuiltinModule("node:util");
const { types } = util;
// Taken once, so that fake timers in a host's tests cannot stop the writing.
const { clearImmediate, clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } =
  process.getBuiltinModule("node:timers");
const { performance } = globalThis;

const VERSION = "0.2.0";

// ── API ─────────────────────────────────────────────────────────────────────────────────────────────────────────────
// What a caller sees. `createRecorder`, at the end of this part, returns it.

/** Every method works when detached, and none throws. */
export interface Recorder {
  /** Records an event: `record({ category: "cache", name: "miss", metadata: { key } })`. */
  record(event: TelemetryEvent): void;
  /** A view of this instance that adds `scope` to all it records: `child({ metadata: { extensionId } })`. */
  child(scope: Scope): Recorder;
  /** `warn("slow", { ms })`, `warn({ ms }, "slow")` or `warn("%d ms", ms)`. An Error anywhere gives `exception.*`. */
  log: Record<LogLevel, (message: unknown, ...more: unknown[]) => void>;

  /** Runs `fn` in a span that ends with it. Its result or error passes through: `await span("load", load)`. */
  span<T>(name: string, fn: (span: Span) => T): T;
  /** The same, with options. */
  span<T>(name: string, options: SpanOptions, fn: (span: Span) => T): T;
  /** Starts a span that the caller ends, and that does not become the active one: `using s = startSpan("io")`. */
  startSpan(name: string, options?: SpanOptions): Span;
  /** Runs `fn` with a span from `startSpan` as the active one. The span stays open. */
  withSpan<T>(span: Span, fn: (span: Span) => T): T;
  /** The span that the calling code runs in, if there is one. */
  activeSpan(): Span | undefined;
  /** Reads trace context from headers or an environment: `span("job", { parent: extract(headers) }, fn)`. */
  extract(carrier: object): TraceContext | undefined;
  /** Sets `traceparent` and `tracestate` on `headers` (default: a new object) and returns them. */
  inject<T extends object = Record<string, string>>(headers?: T): T;
  /** The same for a child process, by default on a copy of the environment: `spawn(cmd, { env: injectEnv() })`. */
  injectEnv(env?: Env): Env;

  /** A sum that only grows: `counter("searches").add(1)`. */
  counter(name: string, options?: MetricOptions): Counter;
  /** A sum that may also shrink, such as the number of open files. */
  upDownCounter(name: string, options?: MetricOptions): Counter;
  /** A value of which the latest reading counts. */
  gauge(name: string, options?: MetricOptions): Gauge;
  /** How values, such as durations, are spread over buckets. */
  histogram(name: string, options?: MetricOptions): Histogram;
  /** Tokens, cost, tool calls and context use of an LLM agent. */
  agent: AgentRecorder;

  /** Changes settings at run time, also for children and instruments. An off switch in the environment still wins. */
  configure(changes: Pick<TelemetryOptions, "disabled" | "logLevel">): void;
  /** Files, counters, the state of each export, and the settings in force. */
  status(): RecorderStatus;
  /** Writes and sends. False if something waits or was just refused. Waits `exitTimeoutMs` an answer, 10 s in all. */
  flush(): Promise<boolean>;
  /** Flushes, then releases every file, timer, listener and socket. Safe to call twice. */
  shutdown(): Promise<void>;
}

type Optional<T> = { [K in keyof T]?: T[K] | undefined };
export type Json = string | number | boolean | null | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };
export type Env = Record<string, string | undefined>;
/** Any object. It is copied, bounded and redacted as it is recorded. */
export type Attributes = object;
export type LogLevel = "trace" | "debug" | "info" | "warn" | "error" | "fatal";
export type Signal = "traces" | "metrics" | "logs";
export type Outcome = "ok" | "error" | "interrupted";
export type SpanKind = "internal" | "server" | "client" | "producer" | "consumer";

/** An option beats its variable, and a variable beats the default. `SETTINGS` holds both. */
export type TelemetryOptions = Optional<{
  /** Turns everything off. Default: false. */
  disabled: boolean;
  /** The folder for all files. Default: `neon-pilot` in `$XDG_STATE_HOME`, else in `~/.local/state`. */
  stateRoot: string;
  /** How long log files are kept. It does not cover index rows. Default: 30. */
  retentionDays: number;
  /** The size at which a new log file is begun. Default: 10 MiB. */
  maxFileBytes: number;
  /** The size of all log files, past which the oldest go. Default: 1 GiB. */
  maxTotalBytes: number;
  /** Rows in the index's table of all records, 1,000 or more. Default: 50,000. */
  maxIndexEvents: number;
  /** Rows in each of the index's agent tables. Default: 50,000. */
  maxTraceRows: number;
  /** How long index rows are kept. Default: until their table is full, and agent rows 90 days at most. */
  indexRetentionDays: number;
  /** The least level that is recorded. Default: "info". */
  logLevel: LogLevel;
  /** An unsampled trace is kept after all if its root takes this long. Default: 2,000. */
  slowMs: number;
  /** How long a natural exit may spend on sending, and `flush` on one answer. Default: 2,000. */
  exitTimeoutMs: number;
  /** A collector's base URL; `/v1/<signal>` is added. Default: none, so nothing leaves the machine. */
  endpoint: string;
  /** Sent with each request. A function is asked each time, and once more after a 401. Default: none. */
  headers: Record<string, string> | (() => Record<string, string> | Promise<Record<string, string>>);
  /** Default: JSON, and protobuf for a receiver that refuses JSON. */
  protocol: "http/json" | "http/protobuf";
  /** Default: "unknown_service:node". */
  serviceName: string;
  /** More attributes of the OTLP resource. Default: none. */
  resource: Attributes;
  /** The share of traces to keep, from 0 to 1. Default: 1. */
  sampleRatio: number;
  /** With `ACME`, variables start with `ACME_` in place of `TELEMETRY_` and `OTEL_`. Default: none. */
  envPrefix: string;
  /** Where variables are read. Default: `process.env`. */
  env: Env;
  /** Told of each failure. Default: one line on stderr for each kind, at most once a minute. */
  onError: (error: Error) => void;
  /** More keys and patterns to redact, and keys to leave alone. Default: the built-in rules alone. */
  redact: Optional<{ keys: (string | RegExp)[]; patterns: RegExp[]; allow: (string | RegExp)[] }>;
}>;

type Run = Optional<{ sessionId: string | null; runId: string | null }>;
export type Scope = Run & Optional<{ source: string; metadata: Attributes | null }>;
export type TelemetryEvent = { category: string; name: string } & Scope &
  Optional<{ route: string | null } & Record<"status" | "durationMs" | "count" | "value", number | null>>;

export interface TraceContext {
  traceId: string;
  spanId: string;
  /** A bit mask: 1 sampled, 2 random trace id. */
  flags: number;
  traceState?: string | undefined;
}

/** A Date, milliseconds since 1970, or nanoseconds as a bigint. */
export type Time = Date | number | bigint;

export type SpanOptions = Optional<{
  /** Default: "internal". */
  kind: SpanKind;
  /** Default: none. */
  attributes: Attributes;
  /** Default: the active span, else TRACEPARENT. `null` starts a new trace. */
  parent: Span | TraceContext | null;
  /** Related spans, also of other traces. Default: none. */
  links: (TraceContext | { context: TraceContext; attributes?: Attributes | undefined })[];
  /** Default: now. */
  startTime: Time;
}>;

/** Changes after the end are ignored. */
export interface Span {
  /** Its ids, for a link or as a parent. */
  readonly context: TraceContext;
  /** Renames it, such as when the route or the model is known. */
  setName(name: string): Span;
  /** Sets one attribute. */
  setAttribute(key: string, value: unknown): Span;
  /** Adds to the attributes, and replaces those of the same key. */
  setAttributes(attributes: Attributes): Span;
  /** Notes something that happened now. */
  addEvent(name: string, attributes?: Attributes): Span;
  /** Adds an `exception` event. The outcome stays as it is. */
  recordException(error: unknown): Span;
  /** Sets the outcome, which by default is "ok". */
  setStatus(outcome: Outcome, message?: string): Span;
  /** Ends the span at `endTime`, by default now. It works when detached. */
  end(endTime?: Time): void;
  /** Ends the span, for `using`. */
  [Symbol.dispose](): void;
}

export type MetricOptions = Optional<{
  /** Such as "ms" or "By". Default: none, or "s" for a histogram with the default buckets. */
  unit: string;
  /** Default: none. */
  description: string;
  /** A histogram's upper bounds. Default: from 5 ms to 10 s. */
  buckets: number[];
}>;

export interface Counter {
  /** Adds to the series that these attributes name. */
  add(step: number, attributes?: Attributes): void;
}

export interface Gauge {
  /** Takes a reading. */
  set(value: number, attributes?: Attributes): void;
  /** Calls `read` at each collection, and returns the undo. */
  observe(read: () => number, attributes?: Attributes): () => void;
}

export interface Histogram {
  /** Counts a value in its bucket. */
  record(value: number, attributes?: Attributes): void;
  /** Records how long `fn` takes, with its `outcome`: in seconds, or in milliseconds if the unit is `ms`. */
  time<T>(fn: () => T, attributes?: Attributes): T;
}

/** `inputTokens` includes the cached ones, as in OpenTelemetry. */
export type Usage = { model: string; inputTokens: number; outputTokens: number } & Optional<
  { provider: string } & Record<
    "cachedInputTokens" | "cacheWriteTokens" | "cost" | "turnCount" | "stepCount" | "durationMs",
    number
  >
>;

/** Only the fields named here are stored: never prompts or tool arguments. */
export interface AgentRecorder {
  /** One call of a model, when it has ended. */
  usage(usage: Run & Usage): void;
  /** One call of a tool, when it has ended. */
  toolCall(call: Run & { tool: string; ok: boolean; durationMs?: number | undefined; error?: unknown }): void;
  /** How full the context window is. */
  context(context: Run & { model?: string | undefined; totalTokens: number; contextWindow: number }): void;
  /** The context was shortened. */
  compaction(compaction: Run & { reason: string; tokensBefore: number; tokensAfter: number }): void;
}

/** One line of the log. */
export interface TelemetryRecord {
  schemaVersion: number;
  id: string;
  ts: string;
  source: string;
  category: string;
  name: string;
  sessionId: string | null;
  runId: string | null;
  route: string | null;
  status: number | null;
  durationMs: number | null;
  count: number | null;
  value: number | null;
  metadata: JsonObject | null;
  type: "event" | "log" | "span" | "metric";
  service?: string | undefined;
  traceId?: string | undefined;
  spanId?: string | undefined;
  parentSpanId?: string | null;
  kind?: string;
  outcome?: Outcome;
  startTimeUnixNano?: string;
  flags?: number;
  traceState?: string;
  message?: string;
  events?: SpanEvent[];
  links?: SpanLink[];
  dropped?: { attributes: number; events: number; links: number };
  unit?: string;
  description?: string;
  min?: number;
  max?: number;
  buckets?: { bounds: number[]; counts: number[] };
}

export type SpanEvent = { name: string; timeUnixNano: string; attributes: JsonObject | null };
export type SpanLink = TraceContext & { attributes: JsonObject | null };

type LimitName = "retentionDays" | "maxTotalBytes" | "maxIndexEvents" | "maxTraceRows" | "indexRetentionDays";

export interface ExportStatus {
  /** Without credentials or query. */
  endpoint: string | null;
  /** Why nothing is sent, if so. */
  off: string | null;
  proxy: string | null;
  /** Spans, log records or metric points. `waiting` and `refused` are on disk, also from other processes. */
  sent: number;
  waiting: number;
  refused: number;
  dropped: number;
  lastError: string | null;
}

export interface RecorderStatus {
  version: string;
  disabled: boolean;
  log: { directory: string; fileCount: number; sizeBytes: number; recentFiles: { name: string; sizeBytes: number }[] };
  export: Record<Signal, ExportStatus>;
  /** The most generous limits among the root's services, and whose they are. A value of null is no limit. */
  limits: Record<LimitName, { value: number | null; service: string }>;
  /** Of this instance. `brokenLines` is what the latest read skipped. */
  counters: Record<"recorded" | "written" | "dropped" | "sampledOut" | "brokenLines" | "errors", number>;
  lastError: string | null;
  settings: JsonObject;
}

// ── Helpers ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// Small things that several sections need.

const KIB = 1024;
const MIB = 1024 * KIB;
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;
const MAX_TIMER_MS = 2 ** 31 - 1;
const NEWLINE = 10;

type Dictionary = Record<string, unknown>;

function noop(): void {
  // Stands in wherever a function is due and there is nothing to do.
}

/** Loaded on first use, since most runs need none of it. */
function os(): typeof import("node:os") {
  return process.getBuiltinModule("node:os");
}

/** For steps whose failure changes nothing, such as deleting a file that another process has just deleted. */
function attempt<T>(step: () => T): T | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}

function isObject(value: unknown): value is Dictionary {
  return typeof value === "object" && value !== null;
}

function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

function finite(value: unknown): number | null {
  return Number.isFinite(value) ? (value as number) : null;
}

/** A finite number, also from a bigint or from text. */
function toNumber(value: unknown): number | null {
  return finite(typeof value === "bigint" || (typeof value === "string" && value.trim()) ? Number(value) : value);
}

function codeOf(error: unknown): unknown {
  return isObject(error) ? error.code : undefined;
}

function messageOf(error: unknown): string {
  return attempt(() => String(isError(error) ? error.message || codeOf(error) || error.name : error)) ?? "unknown";
}

function isMissing(error: unknown): boolean {
  return codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR";
}

function compare(a: string | number | bigint, b: string | number | bigint): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function mapValues<K extends string, V>(keys: K[], make: (key: K) => V): Record<K, V> {
  return Object.fromEntries(keys.map((key) => [key, make(key)])) as Record<K, V>;
}

/** Of a plain object, a Map or Headers. */
function entriesOf(carrier: object): [string, unknown][] {
  return Symbol.iterator in carrier ? [...(carrier as Iterable<[string, unknown]>)] : Object.entries(carrier);
}

function iso(epochMs: number): string {
  return new Date(epochMs).toISOString();
}

/** Text that is no valid percent-encoding stays as it is. */
function percentDecoded(text: string): string {
  return attempt(() => decodeURIComponent(text)) ?? text;
}

function digest(text: string, digits = 16): string {
  return process.getBuiltinModule("node:crypto").createHash("sha256").update(text).digest("hex").slice(0, digits);
}

/** Remembers the answers of a pure function for short texts, a few thousand at a time. */
function cached<T>(compute: (text: string) => T): (text: string) => T {
  const answers = new Map<string, T>();
  return (text) => {
    let answer = answers.get(text);
    if (answer !== undefined) return answer;
    answer = compute(text);
    if (answers.size >= 4096) answers.clear();
    if (text.length <= 200) answers.set(text, answer);
    return answer;
  };
}

/** Makes one piece of text that is used many times. V8 keeps `a + b` as two, and would walk them at each use. */
function joined(...parts: string[]): string {
  return parts.join("");
}

/** Writes control and text-direction characters as JSON escapes, so that data cannot drive a terminal. */
function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
}

const entropy = { hex: "", used: 0 };

/** Loading node:crypto would take a short script longer than all its recording, so the system is asked first. */
function randomBytes(length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  // Deno would ask its user for a permission, and on Windows the path is an ordinary file's.
  const fd =
    process.platform === "win32" || process.versions.deno ? undefined : attempt(() => fs.openSync("/dev/urandom", "r"));
  const count = fd && attempt(() => fs.readSync(fd, bytes));
  if (fd) fs.closeSync(fd);
  return count === length ? bytes : process.getBuiltinModule("node:crypto").randomFillSync(bytes);
}

function randomHex(digits: number): string {
  if (entropy.used + digits > entropy.hex.length) {
    entropy.hex = randomBytes(8 * KIB).toString("hex");
    entropy.used = 0;
  }
  entropy.used += digits;
  return entropy.hex.slice(entropy.used - digits, entropy.used);
}

function randomUUID(): string {
  return randomHex(30).replace(/(.{8})(.{4})(.{3})(.{3})/, "$1-$2-4$3-a$4-");
}

// ── Failures ────────────────────────────────────────────────────────────────────────────────────────────────────────
// The one error path, and the counters that `status()` shows.

class Failures {
  readonly counters: RecorderStatus["counters"] = {
    recorded: 0,
    written: 0,
    dropped: 0,
    sampledOut: 0,
    brokenLines: 0,
    errors: 0,
  };
  last: string | null = null;
  /** True while a handler runs, so that what the handler does cannot loop back into it. */
  reporting = false;
  readonly #onError: TelemetryOptions["onError"];
  readonly #printedAt = new Map<string, number>();

  constructor(onError: TelemetryOptions["onError"]) {
    this.#onError = typeof onError === "function" ? onError : undefined;
  }

  /** Each `kind` gets its own line on stderr. A handler sees `code`. */
  report(kind: string, message: string, code = kind): void {
    this.counters.errors++;
    this.last = printable(message.replace(/\s+/g, " "));
    if (this.reporting) return;
    this.reporting = true;
    const error = Object.assign(new Error(this.last), { code });
    // A handler that throws or rejects has nobody left to tell.
    attempt(() => Promise.resolve(this.#onError ? this.#onError(error) : this.#print(kind)).catch(noop));
    this.reporting = false;
  }

  /** Runs a step on the host's behalf: a failure is reported, never thrown. */
  guard<T>(kind: string, step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      this.report(kind, `${kind} failed: ${messageOf(error)}`);
      return undefined;
    }
  }

  drop(kind: string, message: string, count = 1): void {
    this.counters.dropped += count;
    this.report(kind, message);
  }

  #print(kind: string): void {
    const now = performance.now();
    if (now - (this.#printedAt.get(kind) ?? -MINUTE) < MINUTE) return;
    this.#printedAt.set(kind, now);
    // Not process.stderr: a closed pipe would raise an error event there, in the host.
    fs.writeSync(2, `telemetry: ${this.last}\n`);
  }
}

// ── Settings ────────────────────────────────────────────────────────────────────────────────────────────────────────
// Options and variables become one checked `Settings` object.

const SEVERITY: Record<LogLevel, number> = { trace: 1, debug: 5, info: 9, warn: 13, error: 17, fatal: 21 };
const LOG_LEVELS = Object.keys(SEVERITY) as LogLevel[];
/** In the same order, with the names that syslog, Python and winston use. */
const LEVEL_NAMES =
  "trace|silly debug|verbose|http info|information|notice warn|warning error|err fatal|crit|critical|alert|emerg";
const SIGNALS: Signal[] = ["traces", "metrics", "logs"];
const SAMPLERS = ["always_on", "always_off", "traceidratio"].flatMap((name) => [name, `parentbased_${name}`]);

/** For each kind of amount, the ways to write a unit and what it is worth. */
const UNITS = {
  days: { "h|hours?": 1 / 24, "d|days?": 1, "w|weeks?": 7, "mo|months?": 31, "y|years?": 366 },
  ms: { ms: 1, "s|sec|seconds?": 1000, "m|min|minutes?": MINUTE, "h|hours?": 60 * MINUTE },
  bytes: { "b|bytes": 1, "k|ki?b": KIB, "m|mi?b": MIB, "g|gi?b": KIB * MIB, "t|ti?b": MIB * MIB },
  rows: { k: 1000, m: 1_000_000 },
};
/** The settings that delete, and that a root therefore remembers. */
const LIMIT_NAMES: LimitName[] = [
  "retentionDays",
  "maxTotalBytes",
  "maxIndexEvents",
  "maxTraceRows",
  "indexRetentionDays",
];
const NO_LIMIT = Number.MAX_SAFE_INTEGER;
const UNNAMED = "unknown_service:node";
/** The options that `SETTINGS.general` does not have. */
const OTHER_OPTIONS = "disabled endpoint headers protocol resource envPrefix env onError redact".split(" ");

interface Setting<T> {
  /** The first one set wins. `*` stands for a signal. */
  variables: string[];
  fallback: T;
  expected: string;
  parse(text: string): T | undefined;
}

function anyText(variables: string[], fallback = ""): Setting<string> {
  return { variables, fallback, expected: "text", parse: (text) => text };
}

function oneOf<T extends string>(variables: string[], fallback: T, choices: T[]): Setting<T> {
  const parse = (text: string): T | undefined => choices.find((choice) => choice === text.toLowerCase());
  return { variables, fallback, expected: `one of ${choices.join(", ")}`, parse };
}

/** A whole number, as in `50_000`, or a number with a unit, as in `1.5 GB`. */
function amount(variables: string[], fallback: number, least: number, kind: keyof typeof UNITS): Setting<number> {
  const parse = (text: string): number | undefined => {
    const [, digits, unit = ""] = /^(\d+(?:\.\d+)?) ?([a-z]*)$/i.exec(text.replace(/[_,](?=\d{3}(?!\d))/g, "")) ?? [];
    const worth = Object.entries(UNITS[kind]).find(([names]) => new RegExp(`^(${names})$`, "i").test(unit))?.[1];
    const value = unit ? Math.ceil(Number(digits) * Number(worth)) : Number(digits);
    return Number.isSafeInteger(value) && value >= least ? value : undefined;
  };
  return { variables, fallback, expected: `a whole number of ${kind}, ${least} or more`, parse };
}

function levelOf(name: string): LogLevel | undefined {
  return LOG_LEVELS[LEVEL_NAMES.split(" ").findIndex((names) => names.split("|").includes(name.toLowerCase()))];
}

function ratio(variables: string[], fallback: number): Setting<number> {
  const parse = (text: string): number | undefined => (+text >= 0 && +text <= 1 ? +text : undefined);
  return { variables, fallback, expected: "a number from 0 to 1", parse };
}

function otlp(name: string): string[] {
  return [`OTEL_EXPORTER_OTLP_*_${name}`, `OTEL_EXPORTER_OTLP_${name}`];
}

/** Every setting that has a value. The off switches are in `readSettings`. */
const SETTINGS = {
  general: {
    stateRoot: anyText(["TELEMETRY_STATE_ROOT", "NEON_PILOT_STATE_ROOT"]),
    retentionDays: amount(["TELEMETRY_RETENTION_DAYS", "NEON_PILOT_APP_TELEMETRY_LOG_RETENTION_DAYS"], 30, 1, "days"),
    maxFileBytes: amount(["TELEMETRY_MAX_FILE_BYTES", "NEON_PILOT_APP_TELEMETRY_LOG_MAX_BYTES"], 10 * MIB, 1, "bytes"),
    maxTotalBytes: amount(["TELEMETRY_MAX_TOTAL_BYTES"], 1024 * MIB, 1, "bytes"),
    maxIndexEvents: amount(["TELEMETRY_MAX_INDEX_EVENTS", "NEON_PILOT_APP_TELEMETRY_MAX_EVENTS"], 50_000, 1000, "rows"),
    maxTraceRows: amount(["TELEMETRY_MAX_TRACE_ROWS", "NEON_PILOT_TRACE_TABLE_MAX_ROWS"], 50_000, 1, "rows"),
    indexRetentionDays: amount(["TELEMETRY_INDEX_RETENTION_DAYS"], NO_LIMIT, 1, "days"),
    logLevel: { ...oneOf(["TELEMETRY_LOG_LEVEL"], "info", LOG_LEVELS), parse: levelOf },
    slowMs: amount(["TELEMETRY_SLOW_MS"], 2000, 0, "ms"),
    exitTimeoutMs: amount(["TELEMETRY_EXIT_TIMEOUT_MS"], 2000, 0, "ms"),
    serviceName: anyText(["OTEL_SERVICE_NAME"]),
    propagators: anyText(["OTEL_PROPAGATORS"], "tracecontext"),
    sampler: oneOf(["OTEL_TRACES_SAMPLER"], "parentbased_traceidratio", SAMPLERS),
    sampleRatio: ratio(["OTEL_TRACES_SAMPLER_ARG"], 1),
    sendDelayMs: amount(["OTEL_BSP_SCHEDULE_DELAY"], 5000, 0, "ms"),
    metricIntervalMs: amount(["OTEL_METRIC_EXPORT_INTERVAL"], 10_000, 1, "ms"),
    temporality: oneOf<string>(["OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE"], "cumulative", [
      "cumulative",
      "delta",
      "lowmemory",
    ]),
  },
  inherited: {
    resource: anyText(["OTEL_RESOURCE_ATTRIBUTES"]),
    traceparent: anyText(["TRACEPARENT"]),
    tracestate: anyText(["TRACESTATE"]),
  },
  signal: {
    exporter: anyText(["OTEL_*_EXPORTER"], "otlp"),
    signalUrl: anyText(["OTEL_EXPORTER_OTLP_*_ENDPOINT"]),
    baseUrl: anyText(["OTEL_EXPORTER_OTLP_ENDPOINT"]),
    signalHeaders: anyText(["OTEL_EXPORTER_OTLP_*_HEADERS"]),
    baseHeaders: anyText(["OTEL_EXPORTER_OTLP_HEADERS"]),
    timeoutMs: amount(otlp("TIMEOUT"), 10_000, 0, "ms"),
    compression: oneOf<string>(otlp("COMPRESSION"), "none", ["none", "gzip"]),
    protocol: oneOf<string>(otlp("PROTOCOL"), "", ["http/json", "http/protobuf", "grpc"]),
    ca: anyText(otlp("CERTIFICATE")),
    key: anyText(otlp("CLIENT_KEY")),
    cert: anyText(otlp("CLIENT_CERTIFICATE")),
  },
};

type Values<Table> = { [K in keyof Table]: Table[K] extends Setting<infer T> ? T : never };

interface Destination {
  url: URL;
  headers: Record<string, string> | (() => Promise<Record<string, string>>);
  /** What tells this destination from any other: first as now, then as in a backlog of version 0.1.0. */
  identities: unknown[];
  /** Empty if the receiver is to decide. */
  protocol: string;
  timeoutMs: number;
  gzip: boolean;
  /** Paths of PEM files. */
  tls: Optional<Record<"ca" | "key" | "cert", string>>;
  /** The variable that switches this signal off. */
  offSwitch: string;
}

interface Settings {
  disabled: boolean;
  /** The environment has switched it off, so that `configure` cannot switch it on. */
  lockedOff: boolean;
  general: Values<typeof SETTINGS.general>;
  /** The limits that this process sets. One that cannot be read is `NO_LIMIT`. */
  limits: Partial<Record<LimitName, number>>;
  /** False under OTEL_PROPAGATORS=none. */
  propagates: boolean;
  /** True under OTEL_LOGS_EXPORTER=none, which also covers the copies of logs on spans. */
  keepsLogsLocal: boolean;
  env: Env;
  /** Empty, or such as "ACME_". */
  prefix: string;
  resource: Dictionary;
  traceparent: string;
  tracestate: string;
  /** For each signal, where it goes or why it goes nowhere. */
  destinations: Record<Signal, Destination | string>;
}

/** Undoes what env files leave behind: spaces, a CR, quotes. */
function tidy(value: unknown): string {
  const text = String(value ?? "").trim();
  return text.replace(/^(["'])(.*)\1$/s, "$2").trim();
}

/** Reads `key=value,key=value`, as OpenTelemetry writes headers and resources. A bad entry has an empty key. */
function parsePairs(text: string): [string, string][] {
  const decode = (part: string): string => percentDecoded(part.trim());
  const entries = text.split(",").filter((entry) => entry.trim());
  return entries.map((entry) => {
    const at = entry.indexOf("=");
    return [decode(entry.slice(0, Math.max(at, 0))), decode(entry.slice(at + 1))];
  });
}

function homeOf(env: Env): string {
  return tidy(env.HOME) || (attempt(os().homedir) ?? "");
}

function lists(list: string, name: string): boolean {
  return list.split(",").some((entry) => entry.trim().toLowerCase() === name);
}

/** Looks settings up under the prefix, and reports each bad one once. */
class Environment {
  readonly prefix: string;
  readonly env: Env;
  readonly limits: Settings["limits"] = {};
  readonly #failures: Failures;
  readonly #reported = new Set<string>();

  constructor(options: TelemetryOptions, failures: Failures) {
    this.env = options.env ?? process.env;
    this.#failures = failures;
    this.prefix = (tidy(options.envPrefix) || tidy(this.env.TELEMETRY_PREFIX)).replace(/(?<=[^_])$/, "_");
  }

  nameOf(variable: string, signal = ""): string {
    const name = variable.replace("*", signal.toUpperCase());
    if (!this.prefix) return name;
    return name.startsWith("NEON_PILOT_") ? "" : this.prefix + name.replace(/^(TELEMETRY|OTEL)_/, "");
  }

  /** The name of the variable in force, or of the last that could be. */
  sourceOf({ variables }: Setting<unknown>, signal?: Signal): string {
    const names = variables.map((variable) => this.nameOf(variable, signal));
    return names.find((name) => tidy(this.env[name])) ?? names.at(-1) ?? "";
  }

  read<Table extends Record<string, Setting<unknown>>>(
    table: Table,
    options: Dictionary,
    signal?: Signal,
  ): Values<Table> {
    const values = Object.entries(table).map(([key, setting]) => {
      const option = tidy(options[key]);
      const name = option ? `option ${key}` : this.sourceOf(setting, signal);
      const text = option || tidy(this.env[name]);
      const value = text ? setting.parse(text) : setting.fallback;
      const isLimit = LIMIT_NAMES.includes(key as LimitName);
      if (text && isLimit) this.limits[key as LimitName] = finite(value) ?? NO_LIMIT;
      if (value === undefined) {
        const result = isLimit ? "it deletes nothing" : `using ${setting.fallback === "" ? "none" : setting.fallback}`;
        this.complain(name, `must be ${setting.expected}, not "${text.slice(0, 40)}"; ${result}`);
      }
      return [key, value ?? setting.fallback];
    });
    return Object.fromEntries(values);
  }

  isOn(name: string, value: unknown = this.env[name]): boolean {
    const text = tidy(value);
    if (/^(|0|false|no|off)$/i.test(text)) return false;
    if (!/^(1|true|yes|on)$/i.test(text)) this.complain(name, "is neither true nor false, and is taken as true");
    return true;
  }

  path(text: string): string {
    return path.resolve(text.replace(/^~(?=$|[\\/])/, () => homeOf(this.env) || os().tmpdir()));
  }

  complain(name: string, problem: string): string {
    const message = `${name} ${problem}`;
    if (!this.#reported.has(name)) this.#failures.report(`setting ${name}`, message);
    this.#reported.add(name);
    return message;
  }
}

function readHeaders(pairs: [string, unknown][], source: string, environment: Environment): Record<string, string> {
  const usable = pairs.filter(([name, value]) => {
    return /^[\w!#$%&'*+.^`|~-]+$/.test(name) && value != null && /^[\t -~\x80-\xff]*$/.test(String(value));
  });
  if (usable.length < pairs.length) environment.complain(source, "has an entry that is no valid name=value header");
  return Object.fromEntries(usable.map(([name, value]) => [name.toLowerCase(), String(value)]));
}

/** Credentials from a function change, so the service stands for them. */
function serviceIdentity(url: URL, service: string): unknown {
  return [url.href, service];
}

function readDestination(
  signal: Signal,
  service: string,
  options: TelemetryOptions,
  environment: Environment,
): Destination | string {
  const values = environment.read(SETTINGS.signal, { protocol: options.protocol }, signal);
  const source = (key: keyof typeof values): string => environment.sourceOf(SETTINGS.signal[key], signal);
  const inCode = tidy(options.endpoint);
  const address = inCode || values.signalUrl || values.baseUrl;
  if (values.exporter.toLowerCase() === "none") return `${source("exporter")} is none`;
  if (!address) return `no endpoint: set ${source("baseUrl")}`;
  if (!lists(values.exporter, "otlp")) {
    return environment.complain(source("exporter"), `must be otlp or none; no ${signal} are sent`);
  }

  const url = /^https?:\/\//i.test(address) ? attempt(() => new URL(address)) : undefined;
  if (!url) {
    const name = inCode ? "option endpoint" : source(values.signalUrl ? "signalUrl" : "baseUrl");
    return environment.complain(name, "must be a URL that starts with http:// or https://; nothing is sent");
  }
  if (!inCode && values.protocol === "grpc") {
    const advice = "use http/json and the collector's HTTP port, usually 4318; nothing is sent";
    return environment.complain(source("protocol"), `is grpc, which is not supported: ${advice}`);
  }
  const isBase = inCode || !values.signalUrl;
  if (isBase) url.pathname = `${url.pathname.replace(/\/+$/, "")}/v1/${signal}`;
  const formerUrl = url.href;
  if (isBase) url.pathname = url.pathname.replace(/\/v1\/(traces|metrics|logs)(?=\/v1\/\w+$)/, "");

  // The environment's credentials are meant for the environment's endpoint.
  const { headers: given } = options;
  const fromCode = (headers: object): Record<string, string> =>
    readHeaders(entriesOf(headers), "option headers", environment);
  const variables = (["baseHeaders", "signalHeaders"] as const).filter((key) => !inCode && values[key]);
  const layers = given
    ? [fromCode(given)]
    : variables.map((key) => readHeaders(parsePairs(values[key]), source(key), environment));
  const headers = typeof given === "function" ? async () => fromCode(await given()) : Object.assign({}, ...layers);
  const files = (["ca", "key", "cert"] as const).filter((key) => !inCode && values[key]);
  const tls = Object.fromEntries(files.map((key) => [key, environment.path(values[key])]));

  // Other credentials may mean another tenant.
  const identities =
    typeof given === "function"
      ? [serviceIdentity(url, service)]
      : [
          [url.href, Object.entries(headers).sort(), tls.cert],
          [formerUrl, Object.entries(layers.at(-1) ?? {}).sort(), tls.cert],
        ];
  const timeoutMs = Math.min(values.timeoutMs || Infinity, 10 * MINUTE);
  const gzip = values.compression === "gzip";
  return { url, headers, identities, protocol: values.protocol, tls, timeoutMs, gzip, offSwitch: source("exporter") };
}

function readSettings(options: TelemetryOptions, failures: Failures): Settings {
  const switches = new Environment(options, failures);
  const names = ["TELEMETRY_DISABLED", switches.nameOf("TELEMETRY_DISABLED"), switches.nameOf("OTEL_SDK_DISABLED")];
  const disabledBy = names.find((name) => switches.isOn(name));
  const disabled = Boolean(disabledBy) || switches.isOn("option disabled", options.disabled ?? "");
  // What is switched off stays silent about its other settings.
  const environment = disabled ? new Environment(options, new Failures(noop)) : switches;
  const { env, prefix, limits } = environment;

  for (const key of Object.keys(options)) {
    if (!(key in SETTINGS.general || OTHER_OPTIONS.includes(key))) environment.complain(`option ${key}`, "is unknown");
  }
  const general = environment.read(SETTINGS.general, options);
  const inherited = environment.read(SETTINGS.inherited, {});
  const pairs = parsePairs(inherited.resource);
  if (pairs.some(([key]) => !key)) {
    environment.complain(environment.sourceOf(SETTINGS.inherited.resource), "has an entry that is not key=value");
  }
  const own: Dictionary = { ...options.resource };
  const resource = { ...Object.fromEntries(pairs.filter(([key]) => key)), ...own };
  const serviceNames = [options.serviceName, own["service.name"], general.serviceName, resource["service.name"]];
  general.serviceName = serviceNames.map(tidy).find(Boolean) ?? UNNAMED;
  general.stateRoot = environment.path(
    general.stateRoot || `${tidy(env.XDG_STATE_HOME) || "~/.local/state"}/neon-pilot`,
  );
  if (options.sampleRatio !== undefined && general.sampler !== "traceidratio") {
    general.sampler = SETTINGS.general.sampler.fallback;
  }

  const offBy = disabledBy ?? (environment.isOn("DO_NOT_TRACK") ? "DO_NOT_TRACK" : undefined);
  const destinations = mapValues(SIGNALS, (signal) =>
    offBy ? `${offBy} is set` : readDestination(signal, general.serviceName, options, environment),
  );
  const propagates = !lists(general.propagators, "none");
  const keepsLogsLocal = !lists(tidy(env[environment.nameOf("OTEL_LOGS_EXPORTER")]) || "otlp", "otlp");
  const toggles = { disabled, lockedOff: Boolean(disabledBy), propagates, keepsLogsLocal };
  return { ...inherited, ...toggles, general, limits, env, prefix, resource, destinations };
}

// ── Redaction ───────────────────────────────────────────────────────────────────────────────────────────────────────
// What counts as a secret, by its key or by its look. Every pattern runs in linear time.

const REDACTED = "[REDACTED]";

const LIMITS = { category: 120, name: 160, sessionId: 160, runId: 200, route: 500, text: 4000, items: 128, depth: 8 };

const PROVIDER = "openai|anthropic|gemini|groq|mistral|stripe";
/** Every secret word has one of these in it. */
const SECRET_HINT = "pass|pwd|secret|token|credential|key";
const SECRET_WORD =
  "(?:passw(?:or)?d|passphrase|passcode|(?:[_-]|ssh)p(?:ass|wd)|secret|token|credential|(?:api|access|account|admin|" +
  `auth|deploy|private|secret|signing|encryption|license|master|ssh|subscription|${PROVIDER})[_-]?key)`;
/** What may follow the word in a secret's name. Anything else, as in tokenCount or PASSWORD_FILE, names no secret. */
const SECRET_ENDING =
  "(?:(?<!token)s)?(?:[_-]?(?:value|hash|header|string|text|plain|raw|pem|base|confirm|confirmation|old|new|" +
  `dev|test|staging|prod|production|live|read_?only|${PROVIDER}|\\d{1,14}(?!\\d))){0,2}`;
/** Variables such as AZURE_STORAGE_KEY and API_KEY_EU, but not CACHE_KEY or PASSWORD_MIN_LENGTH. */
const SECRET_VARIABLE =
  "(?:(?<!(?<![A-Z])(?:CACHE|PRIMARY|FOREIGN|SORT|PARTITION|PUBLIC|PUBLISHABLE|IDEMPOTENCY|ROUTING|OBJECT|S3|" +
  "DUP))_KEY|(?:API_KEY|PASSWORD|_SECRET|_TOKEN)(?:_[A-Z\\d]{1,20}){1,3}(?<!_(?:FILE|PATH|DIR|URL|URI|ENDPOINT|ID|" +
  "NAME|ARN|TYPE|COUNT|LIMIT|BUDGET|LENGTH|SIZE|MIN|MAX|TTL|SECONDS|MS|DAYS|EXPIRY|IN|" +
  "[A-Z]{1,9}ED|INVALID|MISSING|ERROR)))";
/** A secret's name and a value that is none, as in `tests_pass=12`, `cookies: 4` or fetch's `credentials` option. */
const HARMLESS =
  /(?:(?:tests|checks|specs|cases)_?pass|cookies)["']?[=:] ?\d{1,6}\W?$|credentials=(?:include|omit|same-origin)$/i;
/** Before "token", these make a count or a time of it. */
const COUNTING = "(?:first|last|per|max|total|input|output)";
const PROVIDER_PREFIX =
  "(?:sk-|[sr]k_(?:live|test)_|whsec_|gh[pousr]_|github_pat_|glpat-|xox[abeprs]-|xai-|gsk_|hf_|npm_|pypi-|AIza|" +
  "ya29\\.|SG\\.|hooks\\.slack\\.com/services/(?:\\w{1,20}/){0,2})";
/** The start of a word, also after a colour code, an escaped newline or a percent escape. */
const WORD_START = "(?:(?<![A-Za-z\\d])|(?<=\\[[\\d;]{0,20}m|\\\\[nrt]|%[\\dA-F]{2}))";
/** What follows a name: quoted text, also within JSON text, or a run up to a space or the next `&name=`. */
const ASSIGNED =
  `(?:\\\\?["'])?((?<=\\\\")(?:[^"\\\\]|\\\\{3}"|\\\\(?!"))+|(?<=[^\\\\]")(?:[^"\\\\]|\\\\.)+|(?<=')[^']+|` +
  `(?:[^\\s"'&;,]|[&;,](?![\\w.-]{1,40}=|[\\s"'&]|$))+)`;
/** Literals, and the values of fetch's `credentials` option. */
const NO_VALUE = `(?:null|true|false|["'](?:include|omit|same-origin)["'])(?:[,}\\s]|$)`;

/** These are tested on a key in snake_case. A number under a `CONTENT_KEY` is a count, and stays. */
const SECRET_KEY = new RegExp(
  `(?:${SECRET_WORD}|authorization|cookie|(?:^|_)(?:pwd|jwt|bearer|cvv)|card_?number)${SECRET_ENDING}$|` +
    "(?:access|refresh|auth|api|bearer|(?:^|_)id)_?tokens$",
);
const CONTENT_KEY = new RegExp(
  "(?:prompts?|(?<!(?:error|warning|validation|commit)_)messages|(?:user|assistant|system|chat)_?message|" +
    "system_?instructions?|output_text|reasoning_content|(?:(?:message|msg|prompt)\\d*|_\\d+)_?(?:content|text|body)|" +
    `${COUNTING}_?token|session_?tokens|tool_call_(?:arguments|result))$|^(?:content|contents|pass|auth|` +
    "(?:gen_ai_)?completion|ai_(?:response_(?:text|object|reasoning|tool_calls)|" +
    "tool_call_(?:args|input|output)|values?))$",
);
const SECRET_FLAG = new RegExp(`^--?[\\w-]{0,40}${SECRET_WORD}${SECRET_ENDING}$`, "i");
const IS_SECRET_VARIABLE = new RegExp(`(?:${SECRET_VARIABLE}|OTLP_\\w*HEADERS)$`);

/** The `type` of a part of a prompt, an answer or a stream, with OpenAI, Anthropic and the AI SDK. */
const PART_TYPE =
  "(?:(?:\\w+_)?text|reasoning|thinking|refusal|(?:\\w+_)?tool_(?:use|result)|\\w+_call(?:_output)?|" +
  "tool-[\\w-]+|\\w+[_-]delta|response\\.[\\w.]+)";
const IS_PART_TYPE = new RegExp(`^${PART_TYPE}$`);

/** Keys that hold a prompt, an answer or a tool's data only in an object of some shape. Elsewhere they stay. */
const CONTENT_SHAPES: [keys: RegExp, isShaped: (holder: Dictionary, outer: Dictionary) => unknown][] = [
  // A request: { model, instructions, input } or { system, messages }
  [/^(instructions|input)$/, (it) => it.model ?? it.messages ?? it.prompt ?? (it.instructions && it.input)],
  [/^system$/, (it) => it.messages ?? it.prompt ?? it.max_tokens],
  // A part: { type: "tool_use", input }
  [
    /^(text|thinking|refusal|delta|textDelta|partial_json|input|output|arguments|args|result)$/,
    ({ type, toolName }) => toolName ?? (typeof type === "string" && IS_PART_TYPE.test(type)),
  ],
  // An answer: { text, finishReason }
  [
    /^(text|reasoningText|object|_?output)$/,
    (it) => it.finishReason ?? it.totalUsage ?? it.candidates ?? "finish_reason" in it,
  ],
  // A message: { role, parts: [{ text }] }
  [/^(parts|refusal)$/, ({ role, parts }) => role ?? (Array.isArray(parts) && parts[0]?.text)],
  // A tool call: { name, arguments } or { functionCall: { args } }
  [/^arguments$/, (it, outer) => !Array.isArray(it.arguments) && (it.name ?? outer.function === it)],
  [/^(args|response)$/, (it, outer) => outer.functionCall === it || outer.functionResponse === it],
];

/** The same in JSON text, where a sign anywhere in the text must do for the shape. */
const LLM_JSON = new RegExp(
  '"(?:model|messages|choices|candidates|toolName|parts|tool_calls|output_text|systemInstruction)\\\\?" ?:|' +
    `"role\\\\?" ?: ?\\\\?"(?:assistant|system|model|tool)|"instructions":.{0,4000}"input":|"type" ?: ?"${PART_TYPE}"`,
);
const CONTENT_NAMES =
  "instructions|input|prompt|system(?:Instruction)?|contents|(?:output_)?text|thinking|reasoning_content|" +
  "arguments|args|output|result|delta|partial_json";
const JSON_TEXT = '(?:[^"\\\\]|\\\\.)';
/** What is within an object's braces, to a depth. */
const jsonInside = (depth: number): string =>
  `(?:[^{}"]|"${JSON_TEXT}*"${depth ? `|\\{${jsonInside(depth - 1)}\\}` : ""})*`;
const ARGUMENTS = "(?: [^\\s|;&]{1,200}){0,20}?";
/** The short flags by which some commands take a password, as in `mysql -u me -pX` or `docker login -p X`. */
const PASSWORD_FLAG = new RegExp(
  `(?<![\\w-])(?:(?<!/(?!(?<=bin/)))(?:mysql|mariadb)[\\w-]{0,10}${ARGUMENTS} -p|redis-cli${ARGUMENTS} -a |` +
    `(?:sshpass|(?:docker|podman|az) login${ARGUMENTS}) -p[ =]?)("[^"]+"|'[^']+'|[^\\s"']+)`,
  "g",
);

interface ValueRule {
  id: string;
  /** A short pattern, in any letter case, that is in all that the rule finds. It spares running the long one. */
  hint: string;
  /** Text in which the rule finds a secret. The tests check both examples. */
  takes: string;
  /** Text that comes close, and stays as it is. */
  leaves: string;
  /** The first group is the secret; without a group, the whole match. The secret ends where the match does. */
  pattern: RegExp;
  confirm?: (secret: string, match: RegExpExecArray) => boolean;
}

function isWord(text: string): boolean {
  return /^[A-Za-z]?[a-z]{0,15}\W?$/.test(text);
}

/** "Unexpected token: '}'" and "cannot read secret: EACCES" give a cause, not a value. */
function isProse(secret: string, match: string): boolean {
  if (/^token: ["']?\W{1,3}$/.test(match)) return true;
  if (!/^(?!pass(?!wd))[a-z ]+: [^"']/i.test(match)) return false;
  const isCause = /^([1-5]?\d\d?|E[A-Z]{4,15}|permission|not|no|invalid|missing|expired|required)\W?$/i.test(secret);
  return isCause || (/^(token|API key):/.test(match) && isWord(secret));
}

function passesLuhn(text: string): boolean {
  const digits = [...text.replace(/\D/g, "")].reverse().map(Number);
  return sum(digits.map((digit, i) => (i % 2 ? ((digit * 2) % 10) + (digit > 4 ? 1 : 0) : digit))) % 10 === 0;
}

const VALUE_RULES: ValueRule[] = [
  {
    id: "private_key",
    hint: "-----",
    takes: "-----BEGIN PRIVATE KEY----- abc",
    leaves: "-----BEGIN PUBLIC KEY----- abc",
    pattern: /-----BEGIN [A-Z ]{0,30}PRIVATE KEY.*?(?:-----END [A-Z ]{0,50}-----|$)/gs,
  },
  {
    id: "bearer",
    hint: "bearer",
    takes: "Bearer abc123",
    leaves: "the bearer of news",
    pattern: new RegExp(`${WORD_START}bearer(?:[ \\t]+|%20)([\\w.~+/=-]+)`, "gi"),
    confirm: (secret) => !isWord(secret),
  },
  {
    id: "basic",
    hint: "basic",
    takes: "Basic bWU6cHc=",
    leaves: "basic training",
    pattern: /basic[ \t]+([a-z\d+/]{4,}={0,2})/gi,
    confirm: (secret) => !isWord(secret) && /^[^:\p{Cc}\ufffd]*:[^\p{Cc}]*$/u.test(`${Buffer.from(secret, "base64")}`),
  },
  {
    id: "jwt",
    hint: "eyj",
    takes: "eyJabcdefghij.eyJabc.sig",
    leaves: "eyJabcdefghijk",
    pattern: /eyJ[\w.-]{10,}/g,
    confirm: (secret) => /^[\w-]{10,}\.[\w-]{2}/.test(secret),
  },
  {
    id: "provider_key",
    hint: `[-_.](?<=${PROVIDER_PREFIX})|aiza|a[ks]ia|slack`,
    takes: "sk-abcdefgh12345678",
    leaves: "npm_package_description",
    pattern: new RegExp(`${WORD_START}(?:${PROVIDER_PREFIX}[\\w.-]{15,}[\\w-]|A[KS]IA[A-Z\\d]{16})`, "g"),
    // Names such as npm_package_version have the prefix, but no random part.
    confirm: (secret) => /[A-Za-z\d]{16}|\d{9}|(?:[a-z]\d?[A-Z].{0,12}){2}/.test(secret),
  },
  {
    id: "url_userinfo",
    hint: "@",
    takes: "postgres://me:pw@db/app",
    leaves: "ssh://git@host/app",
    pattern:
      /:\/\/([^\s/?#:"]*:(?!\d+[?#])[^\s/"]*|(?!git@)[^\s/?#"]+|[\w.-]+:(?!\d*[/?#])[^\s"@:,]{1,200}(?<!\/))(?=@)/g,
  },
  {
    id: "url_query",
    hint: '=|"params"',
    takes: "/p?sig=abc123",
    leaves: "/p?page=2",
    pattern:
      /(?:[?&](?:key|sig|code|auth|jwt|pass|[\w-]{0,20}(?:signature|accessKeyId))=|"params":\{[^{}]{0,200}?"key":")([^\s&#"']+)/gi,
  },
  {
    id: "header",
    hint: "authoriz",
    takes: "Authorization: Key abc",
    leaves: "authorization failed",
    pattern: /authorization\\?["']?[ \t]*[:=][ \t]*\\?["']?((?:[a-z][a-z\d-]{0,19} )?[^\s"']+)/gi,
  },
  {
    id: "header",
    hint: "cookie",
    takes: "Cookie: sid=abc",
    leaves: "cookie: none",
    pattern: /cookie\\?["']?[ \t]*[:=][ \t]*\\?["']?([^\s="']{1,100}=(?:[^\r\n"']|(?<==)"[^\s",]{1,200}")*)/gi,
  },
  {
    id: "assignment",
    hint: `${SECRET_HINT}|_auth`,
    takes: "DB_PASSWORD=abc",
    leaves: "PASSWORD_FILE=/run/p",
    pattern: new RegExp(
      `(?:[_-]?${SECRET_WORD}(?!(?<=${COUNTING}_?token)["']?[=:] ?[\\d.]+(?![\\w-]))|api key|;pwd|:_auth)${SECRET_ENDING}` +
        `(?:\\\\?["']|\\](?==)|%5D)?[ \\t]*(?:=>?|%3D|:(?!:))[ \\t]*(?!${NO_VALUE})${ASSIGNED}`,
      "gi",
    ),
    confirm: (secret, { 0: match, index, input }) =>
      !isProse(secret, match) && !HARMLESS.test(input.slice(Math.max(0, index - 6), index) + match),
  },
  {
    id: "assignment",
    hint: "_key|pass|_secret|_token",
    takes: "AZURE_STORAGE_KEY=abc",
    leaves: "CACHE_KEY=abc",
    pattern: new RegExp(`${SECRET_VARIABLE}(?:\\\\?["'])?(?:=|: ?)(?!${NO_VALUE})${ASSIGNED}`, "g"),
  },
  {
    id: "header",
    hint: "otlp_",
    takes: "OTEL_EXPORTER_OTLP_HEADERS=a=1,b=2",
    leaves: "OTEL_EXPORTER_OTLP_HEADERS is not set",
    pattern: /OTLP_\w{0,8}HEADERS\\?["']?[=:] ?\\?["']?([^\s"']+(?: [^\s"'=]*\d[^\s"']*)?)/g,
  },
  {
    // JSON text within JSON text, as in a stringified axios error. The rest of the inner text goes.
    id: "content",
    hint: '" ?:',
    takes: '"{\\"model\\":\\"m\\",\\"input\\":\\"my diary\\"}"',
    leaves: '"{\\"input\\":\\"a.csv\\"}"',
    pattern: new RegExp(`\\\\"(?:${CONTENT_NAMES}|content)\\\\" ?: ?(${JSON_TEXT}+)`, "g"),
    confirm: (_, { input }) => LLM_JSON.test(input),
  },
  {
    id: "content",
    hint: '" ?:',
    takes: '{"model":"m","input":"my diary"}',
    leaves: '{"system":"linux","input":"a.csv"}',
    pattern: new RegExp(
      `"(?:${CONTENT_NAMES})" ?: ?(?:["{]|\\[(?="))((?<=")${JSON_TEXT}+|(?<=\\[)(?:"${JSON_TEXT}*"?,? ?)+|` +
        `(?<!"delta" ?: ?\\{)(?<=\\{)(?:${jsonInside(5)}(?=\\})|.+))`,
      "gs",
    ),
    // Behind a value this long, the sign may be out of sight.
    confirm: (secret, { input }) => secret.length > LIMITS.text || LLM_JSON.test(input),
  },
  { id: "flag", hint: " -[pa]", takes: "mysql -u me -pabc", leaves: "mysql -p app", pattern: PASSWORD_FLAG },
  {
    id: "content",
    hint: '" ?:',
    takes: '{"content":"my diary"}',
    leaves: '{"contentType":"text"}',
    pattern: /"(?:\w{0,20}prompt|content)" ?: ?"((?:[^"\\]|\\.)+)/gi,
  },
  {
    id: "flag",
    hint: "-(?<![^\\s\"']-)",
    takes: "login --token abc",
    leaves: "login --token --verbose",
    pattern: new RegExp(
      `(?<![^\\s"'])--?[\\w-]{0,40}${SECRET_WORD}${SECRET_ENDING}(?:[ \\t]+|["'], ?)(?!["']?-)${ASSIGNED}`,
      "gi",
    ),
    confirm: (secret) =>
      !/^(is|was|must|needs|requires|cannot|not|or|and|to|flag|option|argument|required|missing)\W?$/.test(secret),
  },
  {
    id: "flag",
    hint: "-u[ =s]",
    takes: "curl -u me:pw",
    leaves: "docker run -u 1000:1000",
    pattern: /(?<!\S)(?:-u|--user)[ =]["']?(?!\d+:)([^\s:"']+:[^\s"'/][^\s"']*)/g,
  },
  {
    // But not git@host, a URL's user, pkg@1.2.3-rc.x, icon@2x.png, user@1000.service or the stack frame run@app.js:1:2.
    id: "email",
    hint: "@|%40",
    takes: "jane@example.com",
    leaves: "pkg@1.2.3-rc.x",
    pattern: new RegExp(
      '(?<![\\w.%+-])(?!git@)[\\w.%+-]{1,200}(?:@|%40)(?<!://[^\\s/?"]{1,200})' +
        "(?!v?\\d+\\.[\\dx]|\\dx\\.|[\\w-]{1,60}\\.(?:service|socket|timer|slice|scope|target)(?![\\w.-]*\\w)|" +
        "[\\w.-]{1,200}\\.[cm]?[jt]sx?:\\d)(?:[a-z\\d-]+\\.)+[a-z]{2,}",
      "gi",
    ),
  },
  {
    id: "card",
    hint: "\\d{4}[ -]?\\d{4}[ -]?\\d\\d",
    takes: "4111 1111 1111 1111",
    leaves: "4111 1111 1111 1112",
    pattern: /(?<![\w.-])(?=[3-6]|2[2-7])(?:\d{4}(?:[ -]?\d{4}){3}|3\d{3}[ -]?\d{6}[ -]?\d{4,5})(?![\w-]|\.\d)/g,
    confirm: passesLuhn,
  },
];

/** Text that fails this one test holds nothing for any rule above, and no surrogate. Most text does. */
const SUSPECT = new RegExp([...new Set(VALUE_RULES.map(({ hint }) => hint)), "[\\ud800-\\udfff]"].join("|"), "i");
const hintOf = cached((hint) => new RegExp(hint, "i"));

interface KeyVerdict {
  /** "shaped" is content in an object of some shape, and "error" is text in which the home directory becomes `~`. */
  kind: "plain" | "secret" | "content" | "allowed" | "shaped" | "error";
  /** The key itself needs no cutting or redacting. */
  clean: boolean;
}

/** The built-in rules and the user's. */
class Redactor {
  /** `suspects`, for names and other text that comes again and again. */
  readonly suspectsName = cached((name) => this.suspects(name));
  readonly judge = cached((key): KeyVerdict => {
    return { kind: this.#kindOf(key.slice(-200)), clean: key.length <= 200 && !this.suspects(key) };
  });
  readonly #rules: Omit<ValueRule, "takes" | "leaves">[];
  readonly #keys: (string | RegExp)[];
  readonly #allow: (string | RegExp)[];
  readonly #env: Env;
  #home: RegExp | undefined;

  constructor(options: TelemetryOptions["redact"], env: Env, failures: Failures) {
    this.#env = env;
    const list = (name: "keys" | "patterns" | "allow"): (string | RegExp)[] => {
      const given: unknown[] = [options?.[name] ?? []].flat();
      const usable = given.filter((item) => typeof item === "string" || types.isRegExp(item));
      if (usable.length < given.length)
        failures.report("setting redact", `option redact.${name} takes text or RegExps`);
      return usable as (string | RegExp)[];
    };
    this.#keys = list("keys");
    this.#allow = list("allow");
    const custom = list("patterns").map((item) => {
      if (typeof item === "string") return new RegExp(item.replace(/\W/g, "\\$&"), "g");
      return new RegExp(item, `${item.flags.replace(/[gy]/g, "")}g`);
    });
    this.#rules = [...VALUE_RULES, ...custom.map((pattern) => ({ id: "custom", hint: "", pattern }))];
  }

  /** True if `item` is the value of a secret that the last of `items` names, as in argv or raw headers. */
  followsSecretName(items: unknown[], item: unknown): boolean {
    const before = items.at(-1);
    if (typeof before !== "string") return false;
    if (typeof item === "string" && (item.startsWith("-p") || before === "-p" || before === "-a")) {
      const command = [...items, item].filter((word) => typeof word === "string").join(" ");
      const last = [...command.matchAll(PASSWORD_FLAG)].at(-1);
      if (last && last.index + last[0].length > command.length - item.length) return true;
    }
    if (before.length > 60) return false;
    if (SECRET_FLAG.test(before)) return true;
    if (typeof item !== "string") return false;
    if (/^(-u|--user)$/.test(before)) return /^(?!\d+:)[^\s:]+:[^/]/.test(item.slice(0, 200));
    if (items.length % 2 === 0 || this.judge(before).kind !== "secret" || !/^[\w-]+$/.test(before)) return false;
    // A list of fields, files or packages holds no value.
    return !/^([A-Za-z_-]{0,20}|[A-Z_]{1,40}|[\w./-]{1,100}(\.[a-z]{1,4}|@[\d.]+))$/.test(item);
  }

  /** A home directory names its user. It may be written with either slash, or as in a file URL. */
  withoutHome(text: string): string {
    if (!this.#home) {
      const homes = [homeOf(this.#env), homeOf({})].map((home) => home.replaceAll("\\", "/").replace(/\/$/, ""));
      const forms = homes
        .filter((home) => home.length > 3)
        .flatMap((home) => [home, attempt(() => encodeURI(home)) ?? home]);
      const patterns = forms.map((form) => form.replace(/[^\w/]/g, "\\$&").replaceAll("/", "(?:/|\\\\{1,2})"));
      this.#home = new RegExp(`(?<![\\w.~])(?:${patterns.join("|") || "(?!)"})(?![\\w-]|\\.\\w)`, "g");
    }
    return text.replace(this.#home, "~");
  }

  suspects(text: string): boolean {
    return this.#rules.length > VALUE_RULES.length || SUSPECT.test(text);
  }

  /** The first `keep` characters without their secrets. The rest is read to know a secret that starts among them. */
  redact(text: string, keep: number, onRule: (id: string) => void): string {
    const found: { id: string; start: number; end: number }[] = [];
    for (const { id, hint, pattern, confirm } of this.#rules) {
      if (!hintOf(hint).test(text)) continue;
      pattern.lastIndex = 0;
      for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
        const secret = id === "custom" ? match[0] : (match[1] ?? match[0]);
        const end = pattern.lastIndex;
        if (!match[0]) pattern.lastIndex += 2;
        if (!secret || secret === REDACTED || confirm?.(secret, match) === false) continue;
        if (end - secret.length < keep) found.push({ id, start: end - secret.length, end });
      }
    }
    let result = "";
    let at = 0;
    for (const { id, start, end } of found.sort((a, b) => a.start - b.start)) {
      if (start >= at) {
        result += text.slice(at, start) + REDACTED;
        onRule(id);
      }
      at = Math.max(at, end);
    }
    return result + text.slice(at, Math.max(at, keep));
  }

  #kindOf(key: string): KeyVerdict["kind"] {
    const snake = (text: string): string => {
      const words = text.replace(/([a-z\d])([A-Z])/g, "$1_$2").toLowerCase();
      return words.replace(/[^a-z\d\xc0-\uffff]+/g, "_").replace(/^_|_$/g, "");
    };
    const name = snake(key);
    const isKey = (item: string | RegExp): boolean => {
      return typeof item === "string"
        ? snake(item).replace(/_/g, "") === name.replace(/_/g, "")
        : key.search(item) >= 0;
    };
    const endsKey = (item: string | RegExp): boolean => typeof item === "string" && name.endsWith(`_${snake(item)}`);
    if (this.#allow.some(isKey)) return "allowed";
    if (this.#keys.some(isKey) || this.#keys.some(endsKey)) return "secret";
    if (CONTENT_KEY.test(name)) return "content";
    // PWD is the shell's working directory.
    const isHinted = hintOf(`${SECRET_HINT}|auth|cookie|jwt|bearer|cvv|card|otlp`).test(name) && key !== "PWD";
    if (isHinted && (SECRET_KEY.test(name) || IS_SECRET_VARIABLE.test(key))) return "secret";
    if (CONTENT_SHAPES.some(([keys]) => keys.test(key)) || /^([kK]ey|[vV]alue)$/.test(key)) return "shaped";
    return /(^|_)(err|errors?|exception|stack|stacktrace|stderr)(_|$)/.test(name) ? "error" : "plain";
  }
}

// ── Sanitiser ───────────────────────────────────────────────────────────────────────────────────────────────────────
// The one way in: it turns anything into bounded, redacted JSON.

const MAX_LINE_BYTES = 64 * KIB;
/** How far past a cut the sanitiser reads, to know a secret that the cut would halve. */
const LOOKAHEAD = 4096;
const TRUNCATED_KEY = "telemetry.truncated";
const RULES_KEY = "redaction.rule_id";
const ERROR_KEYS = ["name", "message", "code", "stack", "cause", "errors"];

/** One is made for each record. It builds the metadata, and remembers what it cut and redacted. */
class Sanitiser {
  truncated = false;
  droppedKeys = 0;
  /** While true, the home directory becomes `~`. */
  hidesHome = false;
  /** Characters taken in, roughly. */
  size = 0;
  readonly #redactor: Redactor;
  readonly #budget: number;
  /** The size at which this call's input has used up its budget. It bounds the work on huge input. */
  #full: number;
  #metadata: JsonObject | null = null;
  #keyCount = 0;
  #rules: Set<string> | undefined;
  #ancestors: unknown[] = [];

  constructor(redactor: Redactor, budget = MAX_LINE_BYTES) {
    this.#redactor = redactor;
    this.#budget = this.#full = budget;
  }

  /** Redacts, then cuts. */
  text(given: string, limit = LIMITS.text, allowed = false): string {
    const text = this.hidesHome ? this.#redactor.withoutHome(given.slice(0, 2 * (limit + LOOKAHEAD))) : given;
    if (text.length <= limit && !this.#redactor.suspects(text)) return text;
    const huge = text.length > limit + LOOKAHEAD;
    let result = text.slice(0, limit + LOOKAHEAD);
    if (!allowed) result = this.#redactor.redact(result, huge ? limit : result.length, (id) => this.#note(id));
    if (huge || result.length > limit) {
      this.truncated = true;
      // Through a Buffer, since a slice would keep the whole of a huge string alive.
      return Buffer.from(result.slice(0, limit).replace(/[\ud800-\udbff]$/, "")).toString();
    }
    return result.replace(/[\ud800-\udfff]/gu, "\ufffd");
  }

  /** A field of the record: text, or null if there is none. */
  field(value: unknown, limit = LIMITS.text): string | null {
    if (typeof value === "number" || typeof value === "bigint") return this.text(String(value), limit);
    if (typeof value !== "string" || !value) return null;
    return value.length <= limit && !this.#redactor.suspectsName(value) ? value : this.text(value, limit);
  }

  /** Adds attributes to the metadata. What is no object goes under `value`. */
  add(attributes: unknown): void {
    if (attributes === undefined || attributes === null) return;
    this.#metadata ??= {};
    this.#full = this.size + this.#budget;
    this.#ancestors = [attributes];
    try {
      const source = this.#simplify(attributes);
      const entries = isObject(source) && !Array.isArray(source) ? source : { value: source };
      this.#keyCount = this.#copy(entries, this.#metadata, 1, this.#keyCount);
    } catch (error) {
      this.#metadata.value = this.#unreadable(error);
    }
  }

  /** Attributes that stand apart from the metadata, such as a span event's. Their marks go to the record too. */
  apart(attributes: unknown, budget = this.#budget): JsonObject | null {
    const sanitiser = new Sanitiser(this.#redactor, budget);
    sanitiser.hidesHome = this.hidesHome;
    sanitiser.add(attributes);
    this.size += sanitiser.size;
    this.truncated ||= sanitiser.truncated;
    for (const id of sanitiser.#rules ?? []) this.#note(id);
    return sanitiser.#metadata;
  }

  value(value: unknown, depth = 1): Json | undefined {
    this.size += 4;
    switch (typeof value) {
      case "string": {
        // Once the budget is spent, short values still fit.
        const limit = Math.max(64, Math.min(LIMITS.text, this.#full - this.size));
        this.size += Math.min(value.length, limit);
        return this.text(value, limit);
      }
      case "number":
        return Number.isFinite(value) ? value : String(value);
      case "boolean":
      case "undefined":
        return value;
      case "object":
        return value && this.#container(value, depth);
      default:
        return this.value(typeof value === "function" ? `[Function ${value.name}]` : String(value));
    }
  }

  /** The metadata, with its marks. */
  finish(): JsonObject | null {
    if (!this.truncated && !this.#rules) return this.#metadata;
    this.#metadata ??= {};
    if (this.truncated) this.#metadata[TRUNCATED_KEY] = true;
    if (this.#rules) this.#metadata[RULES_KEY] = [...this.#rules].sort().join(",");
    return this.#metadata;
  }

  #note(rule: string): string {
    this.#rules ??= new Set();
    this.#rules.add(rule);
    return REDACTED;
  }

  #unreadable(error: unknown): string {
    return this.text(`[Unreadable: ${messageOf(error)}]`, 200);
  }

  #container(value: object, depth: number): Json | undefined {
    if (this.#ancestors.includes(value)) return "[Circular]";
    this.#ancestors.push(value);
    try {
      const source = this.#simplify(value);
      if (!isObject(source)) return this.value(source);
      if (depth > LIMITS.depth || this.size > this.#full) {
        this.truncated = true;
        return "[Truncated]";
      }
      if (Array.isArray(source)) return this.#list(source, depth);
      const copy: JsonObject = {};
      this.#copy(source, copy, depth, 0);
      return copy;
    } catch (error) {
      return this.#unreadable(error);
    } finally {
      this.#ancestors.pop();
    }
  }

  /** Turns built-in kinds of object into a primitive, an array or an object with plain keys. */
  #simplify(value: unknown): unknown {
    if (!isObject(value) || (value.constructor === Object && !value.toJSON) || isError(value)) return value;
    if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) {
      return `[${value.constructor.name} ${value.byteLength} bytes]`;
    }
    if (types.isDate(value)) return value.toJSON() ?? "Invalid Date";
    if (types.isRegExp(value)) return String(value);
    if (types.isBoxedPrimitive(value)) return value.valueOf();
    if (typeof value.toJSON === "function") {
      try {
        const json: unknown = value.toJSON();
        return ArrayBuffer.isView(json) || types.isDate(json) ? this.#simplify(json) : json;
      } catch {
        return value; // Its own keys are the next best thing.
      }
    }
    const keyed = /^(Map|Headers|URLSearchParams)$/.test(String(Reflect.get(value, Symbol.toStringTag)));
    if (!keyed && !types.isSet(value)) return value;
    const items: unknown[] = [];
    for (const item of value as object as Iterable<unknown>) if (items.push(item) > LIMITS.items) break;
    if (!keyed) return items;
    return Object.fromEntries(
      (items as unknown[][]).map(([key, item], i) => [isObject(key) ? `[key ${i}]` : key, item]),
    );
  }

  #list(source: unknown[], depth: number): Json[] {
    const copy: Json[] = [];
    while (copy.length < Math.min(source.length, LIMITS.items) && this.size <= this.#full) {
      const item = this.#read(source, copy.length, "plain", depth) ?? null;
      copy.push(this.#redactor.followsSecretName(copy, item) ? this.#note("flag") : item);
    }
    if (copy.length < source.length) this.truncated = true;
    return copy;
  }

  /** Copies keys into `target`, which has `count` of them, and returns how many it has then. */
  #copy(source: Dictionary, target: JsonObject, depth: number, count: number): number {
    const own = Object.keys(source);
    const isFailure = source.constructor !== Object && isError(source);
    const keys = isFailure ? [...new Set([...ERROR_KEYS, ...own])] : own;
    const merging = count > 0;
    let total = count;
    for (const key of keys) {
      if (depth === 1 && this.#takeMark(source, key)) continue;
      const isNew = !(merging && Object.hasOwn(target, key));
      if (isNew && (total >= LIMITS.items || (depth > 1 && this.size > this.#full))) {
        this.truncated = true;
        if (depth > 1) break;
        this.droppedKeys++;
        continue;
      }
      const { kind, clean } = this.#redactor.judge(key);
      const actual = kind === "shaped" ? (attempt(() => this.#kindByShape(source, key)) ?? "plain") : kind;
      const value = this.#read(source, key, isFailure && actual === "plain" ? "error" : actual, depth);
      if (value === undefined) continue;
      let name = clean ? key : (this.value(key) as string);
      if (name !== key && Object.hasOwn(target, name)) name = `${name.slice(0, LIMITS.text - 4)}#${total}`;
      if (name === "__proto__") Object.defineProperty(target, name, { value, enumerable: true, configurable: true });
      else target[name] = value;
      this.size += name.length;
      if (isNew) total++;
    }
    return total;
  }

  #kindByShape(source: Dictionary, key: string): KeyVerdict["kind"] {
    // As in `{ name: "DB_PASSWORD", value }`, and in axios's `{ params: { key } }`.
    const label = /^value$/i.test(key) && (source.name ?? source.key ?? source.Name ?? source.Key);
    if (typeof label === "string" && this.#redactor.judge(label).kind === "secret") return "secret";
    const outer = (this.#ancestors.at(-2) ?? {}) as Dictionary;
    if (key === "key" && outer.params === source) return "secret";
    return CONTENT_SHAPES.some(([keys, isShaped]) => keys.test(key) && isShaped(source, outer)) ? "content" : "plain";
  }

  /** Metadata that was sanitised before brings its marks along. */
  #takeMark(source: Dictionary, key: string): boolean {
    if (key === TRUNCATED_KEY) this.truncated ||= source[key] === true;
    else if (key === RULES_KEY) for (const id of this.text(String(source[key]), 200).split(",")) this.#note(id);
    else return false;
    return true;
  }

  #read(source: object, key: string | number, kind: KeyVerdict["kind"], depth: number): Json | undefined {
    const { hidesHome } = this;
    try {
      const value = (source as Dictionary)[key];
      this.hidesHome ||= kind === "error";
      if (kind === "plain" || kind === "error" || value === null || value === undefined)
        return this.value(value, depth + 1);
      if (kind === "allowed" && typeof value === "string" && this.size < this.#full) {
        this.size += Math.min(value.length, LIMITS.text);
        return this.text(value, LIMITS.text, true);
      }
      const isCount = kind === "content" && finite(value) !== null;
      const harmless =
        kind === "allowed" ||
        typeof value === "boolean" ||
        isCount ||
        (!isObject(value) && HARMLESS.test(`${key}=${String(value).slice(0, 20)}`));
      return harmless ? this.value(value, depth + 1) : this.#note(kind === "secret" ? "secret_key" : "content_key");
    } catch (error) {
      return this.#unreadable(error);
    } finally {
      this.hidesHome = hidesHome;
    }
  }
}

// ── Errors ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// Whatever was thrown, as an outcome and as attributes.

/** Libraries have abort errors of their own, such as OpenAI's APIUserAbortError and axios's CanceledError. */
function outcomeOf(error: unknown): Outcome {
  const names = attempt(() => isObject(error) && `${error.name} ${error.constructor?.name}`);
  return names && /(AbortError|Cancell?(ed|ation)Error|\bCanceled)\b/.test(names) ? "interrupted" : "error";
}

/** The `exception.*` attributes of anything thrown. The stack trace goes on into its causes. */
function exceptionOf(error: unknown, redactor: Redactor): Record<string, string | undefined> {
  const firstOf = (thrown: unknown, ...keys: string[]): string | undefined => {
    // An API's answer often has its error inside.
    const values = isObject(thrown) ? keys.flatMap((key) => [thrown[key], (thrown.error as Dictionary)?.[key]]) : [];
    return values.find((value) => (typeof value === "string" && value) || typeof value === "number")?.toString();
  };
  const brief = (thrown: unknown): string => {
    if (!isObject(thrown)) return messageOf(thrown);
    return firstOf(thrown, "message", "error", "code") ?? JSON.stringify(new Sanitiser(redactor).value(thrown));
  };
  if (!isError(error)) {
    const code = firstOf(error, "code", "status");
    const type = firstOf(error, "name") ?? code ?? typeof error;
    return {
      "exception.type": type,
      "exception.message": brief(error),
      "exception.code": code,
      "exception.stacktrace": firstOf(error, "stack"),
    };
  }
  const chain: unknown[] = [error];
  for (const link of chain) {
    const causes = isError(link) ? [link.cause ?? [], (link as AggregateError).errors ?? []].flat() : [];
    chain.push(...causes.slice(0, 4 - chain.length));
  }
  const stacks = chain.map((link) => (isError(link) && link.stack) || brief(link));
  return {
    "exception.type": (error.name === "Error" && error.constructor?.name) || error.name,
    "exception.message": error.message,
    "exception.stacktrace": stacks.join("\nCaused by: "),
  };
}

// ── Files ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// What the other sections need of the disk.

/** Lines on their way to a file. They are encoded as they come, so that their strings die young. */
class LineBuffer {
  count = 0;
  bytes = 0;
  #buffer: Buffer | undefined;

  add(line: string): void {
    const most = this.bytes + line.length * 3 + 1;
    if (!this.#buffer || most > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(most * 2);
      this.#buffer?.copy(larger, 0, 0, this.bytes);
      this.#buffer = larger;
    }
    this.bytes += this.#buffer.write(line, this.bytes);
    this.#buffer[this.bytes++] = NEWLINE;
    this.count++;
  }

  /** Lends the lines, if any, to `use`, which may add new ones meanwhile. */
  drain(use: (data: Buffer, count: number) => void): void {
    const { count, bytes } = this;
    const buffer = this.#buffer;
    if (!buffer || count === 0) return;
    this.#buffer = undefined;
    this.count = this.bytes = 0;
    use(buffer.subarray(0, bytes), count);
    this.#buffer ??= buffer;
  }
}

function countOf(mark: string | number, data: Buffer): number {
  let count = 0;
  for (let at = data.indexOf(mark); at >= 0; at = data.indexOf(mark, at + 1)) count++;
  return count;
}

/** What is made as root goes to the owner of the folder that it is made in, who could not write it otherwise. */
function takeOwner(made: string, folder: string): void {
  // Some file systems have no owners, and Node's permission model may hide the folder.
  const owner = process.geteuid?.() === 0 ? attempt(() => fs.statSync(folder)) : undefined;
  if (owner?.uid) attempt(() => fs.lchownSync(made, owner.uid, owner.gid));
}

function makePrivateDirectory(directory: string): void {
  const first = fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
  for (let at = directory; first && at.length >= first.length; at = path.dirname(at))
    takeOwner(at, path.dirname(first));
}

/** Opens a file that only its owner may read, making its directories as needed. */
function openPrivate(file: string, flags: string): number {
  makePrivateDirectory(path.dirname(file));
  const fd = fs.openSync(file, flags, 0o600);
  if (fs.fstatSync(fd).size === 0) takeOwner(file, path.dirname(file));
  return fd;
}

/** Writes a file whole or not at all. */
function replaceFile(file: string, content: string | Buffer): void {
  const draft = `${file}.${randomHex(8)}.part`;
  try {
    fs.closeSync(openPrivate(draft, "wx"));
    fs.writeFileSync(draft, content);
    fs.renameSync(draft, file);
  } finally {
    remove(draft);
  }
}

function overwrite(file: string, position: number, text: string): void {
  const fd = fs.openSync(file, "r+");
  try {
    fs.writeSync(fd, text, position);
  } finally {
    fs.closeSync(fd);
  }
}

/** The time by the file system's clock, which a host's tests cannot mock. It is 0 if the folder cannot be written. */
function diskTime(directory: string): number {
  const probe = path.join(directory, `.clock-${randomHex(8)}`);
  const time = attempt(() => fs.writeFileSync(probe, "", { mode: 0o600 }) ?? fs.statSync(probe).mtimeMs);
  remove(probe);
  return time ?? 0;
}

/** A folder that is not there is empty. Any other failure is told to `failures`. */
function listDirectory(directory: string, failures?: Failures): string[] {
  try {
    return fs.readdirSync(directory);
  } catch (error) {
    if (!isMissing(error)) failures?.report("read", `cannot read ${directory}: ${messageOf(error)}`);
    return [];
  }
}

function sizeOf(file: string): number {
  return attempt(() => fs.statSync(file).size) ?? 0;
}

/** True if this call deleted the file. Any failure but that it is gone already is told to `failures`. */
function remove(file: string, failures?: Failures): boolean {
  try {
    return fs.unlinkSync(file) ?? true;
  } catch (error) {
    if (!isMissing(error)) failures?.report("delete", `cannot delete ${file}: ${messageOf(error)}`);
    return false;
  }
}

// ── Retention ───────────────────────────────────────────────────────────────────────────────────────────────────────
// What may be deleted. A root is shared, so it remembers each service that writes to it, and the most generous limits
// apply. A service has a folder, whose time is that of its latest run, with a file of the limits that it has set.

/** A service counts for this long after its latest run, or for its `retentionDays` if that is longer. */
const LEAST_MEMORY_DAYS = 90;

function folderName(service: string): string {
  const name = encodeURIComponent(Buffer.from(service).toString()).replace(/^\./, "%2E").replaceAll("*", "%2A");
  return name.length > 200 ? digest(name) : name;
}

class Retention {
  readonly directory: string;
  readonly #settings: Settings;
  readonly #failures: Failures;

  constructor(settings: Settings, failures: Failures) {
    this.directory = path.join(settings.general.stateRoot, "notes", "telemetry", "services");
    this.#settings = settings;
    this.#failures = failures;
  }

  /** The time before which something is `days` old, by the host's clock and also by the disk's. */
  cutoff(days: number): number {
    return Math.max(0, Math.min(Date.now(), diskTime(this.#settings.general.stateRoot)) - days * DAY);
  }

  /** Notes that this service writes here, and the limits that it sets. */
  register(): void {
    const { limits } = this.#settings;
    for (const name of this.#ownNames()) {
      const folder = path.join(this.directory, name);
      const known = this.#remembered(name);
      const text = JSON.stringify({ ...known, ...limits });
      makePrivateDirectory(folder);
      if (text === JSON.stringify(known) && !Object.values(limits).includes(NO_LIMIT)) diskTime(folder);
      else replaceFile(path.join(folder, "limits.json"), text);
    }
  }

  /** The services that have written here. */
  services(): string[] {
    return listDirectory(this.directory, this.#failures).filter((name) => !name.startsWith("."));
  }

  /** False once a service has long stopped writing. */
  counts(name: string, set = this.#remembered(name)): boolean {
    const days = Math.max(set.retentionDays ?? 0, LEAST_MEMORY_DAYS);
    const ranAt = attempt(() => fs.statSync(path.join(this.directory, name)).mtimeMs) ?? Infinity;
    // The first test spares asking the disk for its time.
    return ranAt > Date.now() - days * DAY || ranAt > this.cutoff(days);
  }

  /** `defaults` replace the usual ones. */
  inForce(defaults: Settings["limits"] = {}): Record<LimitName, { value: number; service: string }> {
    const { limits, general } = this.#settings;
    const own = this.#ownNames();
    const services = this.services().map((name) => ({ name, set: this.#remembered(name) }));
    const active = services.filter(({ name, set }) => this.counts(name, set));
    return mapValues(LIMIT_NAMES, (limit) => {
      const fallback = defaults[limit] ?? SETTINGS.general[limit].fallback;
      const offers = active.flatMap(({ name, set }) => {
        if (own.includes(name) && limit in limits) return [];
        // A process that does not set a limit lowers nothing, not even to what its own service once set.
        const value = Math.max(finite(set[limit]) ?? fallback, own.includes(name) ? fallback : 0);
        return { value, service: percentDecoded(name) };
      });
      if (limit in limits || offers.length === 0)
        offers.push({ value: limits[limit] ?? fallback, service: general.serviceName });
      return offers.reduce((best, offer) => (offer.value > best.value ? offer : best));
    });
  }

  /** Programs with no service name share a folder. One that sets limits also gets its own, which no other lowers. */
  #ownNames(): string[] {
    const { limits, general } = this.#settings;
    const script = process.argv[1] ?? "";
    const [service, program] = [folderName(general.serviceName), folderName(`${UNNAMED} in ${script}`)];
    if (general.serviceName !== UNNAMED || !path.isAbsolute(script)) return [service];
    return Object.keys(limits).length > 0 || this.services().includes(program) ? [service, program] : [service];
  }

  #remembered(name: string): Settings["limits"] {
    const file = path.join(this.directory, name, "limits.json");
    try {
      const stat = fs.statSync(file, { throwIfNoEntry: false });
      const set = Object.entries(stat ? JSON.parse(fs.readFileSync(file, "utf8")) : {});
      // A value that could not be read holds for a while after it was last given, and not for ever.
      const hasLapsed = (): boolean => Number(stat?.mtimeMs) < this.cutoff(LEAST_MEMORY_DAYS);
      return Object.fromEntries(set.filter(([, value]) => value !== NO_LIMIT || !hasLapsed()));
    } catch (error) {
      if (isMissing(error)) return {};
      this.#failures.report("read", `cannot read ${file}, so no limit deletes anything: ${messageOf(error)}`);
      return mapValues(LIMIT_NAMES, () => NO_LIMIT);
    }
  }
}

// ── Records ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// A record's fields, its id and time, and what counts as failed.

/** What the sections that make records need from the engine. */
interface Core {
  readonly settings: Settings;
  readonly failures: Failures;
  readonly redactor: Redactor;
  readonly retention: Retention;
  /** Stamps a finished record, and hands it to the log and the outbox. */
  emit(record: TelemetryRecord, context?: TraceContext): void;
  /** Says that something now waits in memory. False if the host is leaving, so that it cannot wait. */
  wake(): boolean;
}

/** A record with its keys in the order of a line. `id`, `ts` and `service` are filled in when it is emitted. */
function newRecord(type: TelemetryRecord["type"], category: string, name: string, scope: Scope): TelemetryRecord {
  return {
    schemaVersion: 1,
    id: "",
    ts: "",
    source: scope.source ?? "server",
    category,
    name,
    sessionId: scope.sessionId ?? null,
    runId: scope.runId ?? null,
    route: null,
    status: null,
    durationMs: null,
    count: null,
    value: null,
    metadata: null,
    type,
    service: undefined,
    traceId: undefined,
    spanId: undefined,
  };
}

/** Lays a caller's scope over a sanitised one. The metadata goes into the sanitiser. */
function narrowScope(sanitiser: Sanitiser, outer: Scope, inner: Scope): Scope {
  sanitiser.add(outer.metadata);
  // A span's word for it is an easy slip, and must not cost the data.
  sanitiser.add(inner.metadata ?? (inner as SpanOptions).attributes);
  return {
    source: sanitiser.field(inner.source) ?? outer.source,
    sessionId: sanitiser.field(inner.sessionId, LIMITS.sessionId) ?? outer.sessionId,
    runId: sanitiser.field(inner.runId, LIMITS.runId) ?? outer.runId,
  };
}

function eventRecord(event: TelemetryEvent, scope: Scope, redactor: Redactor): TelemetryRecord {
  const sanitiser = new Sanitiser(redactor);
  const category = sanitiser.field(event?.category, LIMITS.category)?.trim();
  const name = sanitiser.field(event?.name, LIMITS.name)?.trim();
  if (!category || !name) throw new TypeError(`it has no ${category ? "name" : "category"}`);
  const record = newRecord("event", category, name, narrowScope(sanitiser, scope, event));
  record.route = sanitiser.field(event.route, LIMITS.route);
  record.status = toNumber(event.status);
  record.durationMs = toNumber(event.durationMs);
  record.count = toNumber(event.count);
  record.value = toNumber(event.value);
  record.metadata = sanitiser.finish();
  return record;
}

const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0"));

/** What was worked out for the latest record, and serves the next ones. */
const lastStamp = { epochMs: Number.NaN, ts: "", day: "", idStart: "", serial: 0 };

/** Gives a record its time and id. Ids count up, so `ts` then `id` is the order of recording, and cheap to index. */
function stamp(record: TelemetryRecord, epochMs: number): void {
  if (epochMs !== lastStamp.epochMs || lastStamp.serial === 0xffff) {
    const isSameSecond = Math.floor(epochMs / 1000) === Math.floor(lastStamp.epochMs / 1000);
    lastStamp.ts = isSameSecond
      ? joined(lastStamp.ts.slice(0, -4), `${epochMs % 1000}`.padStart(3, "0"), "Z")
      : iso(epochMs);
    lastStamp.epochMs = epochMs;
    lastStamp.day = lastStamp.ts.slice(0, 10);
    // Early enough that the count does not run out within a millisecond.
    if (lastStamp.serial > 0xc000 || !lastStamp.idStart)
      Object.assign(lastStamp, { idStart: randomUUID().slice(0, 32), serial: 0 });
  }
  lastStamp.serial++;
  record.id = lastStamp.idStart + HEX[lastStamp.serial >> 8] + HEX[lastStamp.serial & 255];
  record.ts = lastStamp.ts;
}

function hasFailed(record: TelemetryRecord): boolean {
  if (record.type === "span") return record.outcome === "error";
  if (record.type === "log") return record.name === "error" || record.name === "fatal";
  if (record.type === "metric") return false;
  return (record.status ?? 0) >= 500 || record.metadata?.ok === false || Boolean(record.metadata?.["error.type"]);
}

/** A span's name, or `category.name`. */
function titleOf(record: TelemetryRecord): string {
  return record.type === "span" || record.type === "metric" ? record.name : `${record.category}.${record.name}`;
}

// ── Lines ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// A record as one line of JSON that fits in 64 KiB.

/** A record's own fields, which no rule about keys applies to. The first kind gives it its place among others. */
const STRUCTURE_FIELD = /^(id|ts|type|kind|outcome|traceId|spanId|parentSpanId|startTimeUnixNano|timeUnixNano)$/;
const CONTENT_FIELD = /^(source|category|name|sessionId|runId|route|service|message|unit|status|count|value)$/;

/** Sanitises a stored record again, unknown keys too: other programs write to the same log. */
function resanitise(
  record: TelemetryRecord,
  redactor: Redactor,
  budget = MAX_LINE_BYTES,
  hidesHome = false,
): TelemetryRecord {
  const sanitiser = Object.assign(new Sanitiser(redactor, budget), { hidesHome });
  const share = budget / ((record.events?.length ?? 0) + (record.links?.length ?? 0) || 1);
  const clean = (key: string, value: unknown, room: number): [string, unknown][] => {
    const isStructure =
      STRUCTURE_FIELD.test(key) && /^([\da-fTZ:.-]{1,36}|[a-zA-Z]{1,13})$/.test(typeof value === "string" ? value : "");
    const isPlain = CONTENT_FIELD.test(key) || redactor.judge(key).kind === "plain";
    if (value === null || isStructure || (isPlain && typeof value === "number")) return [[key, value]];
    if (key === "attributes") return [[key, sanitiser.apart(value, room)]];
    if (isPlain && typeof value === "string") {
      return [[sanitiser.text(key), sanitiser.text(value, Math.max(40, Math.min(LIMITS.text, Math.floor(room))))]];
    }
    return Object.entries(sanitiser.apart({ [key]: value }, MAX_LINE_BYTES) ?? {});
  };
  const cleanAll = (source: object, room: number): object => {
    return Object.fromEntries(Object.entries(source).flatMap(([key, value]) => clean(key, value, room)));
  };
  const { events, links, ...rest } = record;
  const copy = cleanAll({ ...rest, metadata: null }, budget) as TelemetryRecord;
  // Why a span failed deserves more room than its other events.
  const roomOf = ({ name }: SpanEvent): number => Math.max(share, name === "exception" ? budget / 8 : 0);
  if (events) copy.events = events.map((event) => cleanAll(event, roomOf(event)) as SpanEvent);
  if (links) copy.links = links.map((link) => cleanAll(link, share) as SpanLink);
  sanitiser.add(record.metadata);
  copy.metadata = sanitiser.finish();
  return copy;
}

const NEEDS_ESCAPE = /[^ !#-[\]-~]/;

function quote(text: string): string {
  return NEEDS_ESCAPE.test(text) ? JSON.stringify(text) : `"${text}"`;
}

/** Writes a field whose few values come again and again. */
function textField(key: string): (value: string | null | undefined) => string {
  const present = cached((value) => joined(`,"${key}":`, JSON.stringify(value)));
  const absent = joined(`,"${key}":`, "null");
  return (value) => (value == null ? absent : present(value));
}

const FIELD = mapValues(["name", "sessionId", "runId", "route"], textField);
/** Longer pieces of a line, since each piece costs as much as fifty characters. */
const afterTime = cached((source) =>
  cached((category) => joined('","source":', quote(source), ',"category":', quote(category))),
);
const afterMetadata = cached((service) =>
  mapValues(["event", "span"], (type) => joined(`,"type":"${type}","service":`, quote(service))),
);

/** The same text as JSON.stringify gives, in half its time for the two commonest kinds of record. */
function stringify(record: TelemetryRecord): string {
  const { type, traceId, parentSpanId, runId, route, status, count, value } = record;
  const isPlainSpan =
    type === "span" && !(record.message || record.events || record.links || record.dropped || record.traceState);
  if (type !== "event" && !isPlainSpan) return JSON.stringify(record);
  const before =
    (runId ?? route ?? status) === null
      ? ',"runId":null,"route":null,"status":null,"durationMs":'
      : `${FIELD.runId(runId)}${FIELD.route(route)},"status":${status},"durationMs":`;
  const after =
    (count ?? value) === null
      ? ',"count":null,"value":null,"metadata":'
      : `,"count":${count},"value":${value},"metadata":`;
  let line =
    `{"schemaVersion":1,"id":"${record.id}","ts":"${record.ts}${afterTime(record.source)(record.category)}` +
    `${FIELD.name(record.name)}${FIELD.sessionId(record.sessionId)}${before}${record.durationMs}${after}` +
    `${JSON.stringify(record.metadata)}${afterMetadata(record.service ?? "")[type]}`;
  if (traceId) line += `,"traceId":"${traceId}","spanId":"${record.spanId}"`;
  if (!isPlainSpan) return `${line}}`;
  return (
    `${line},"parentSpanId":${parentSpanId ? `"${parentSpanId}"` : null},"kind":"${record.kind}",` +
    `"outcome":"${record.outcome}","startTimeUnixNano":"${record.startTimeUnixNano}","flags":${record.flags}}`
  );
}

/** The record's line. A record too long for one is cut down, in place, until it fits. */
function encodeLine(record: TelemetryRecord, redactor: Redactor): string {
  let line = stringify(record);
  let budget = MAX_LINE_BYTES;
  while (line.length * 3 >= MAX_LINE_BYTES && Buffer.byteLength(line) >= MAX_LINE_BYTES) {
    budget = Math.floor(budget * 0.7);
    const smaller = resanitise(
      { ...record, metadata: { ...record.metadata, [TRUNCATED_KEY]: true } },
      redactor,
      budget,
    );
    // Thousands of short values cannot be cut any shorter: then only the outline is left.
    if (budget < 64)
      Object.assign(smaller, { metadata: { [TRUNCATED_KEY]: true }, events: undefined, links: undefined });
    line = JSON.stringify(smaller);
    if (Buffer.byteLength(line) < MAX_LINE_BYTES) Object.assign(record, smaller);
  }
  return line;
}

// ── Log writing ─────────────────────────────────────────────────────────────────────────────────────────────────────
// The one writer: appends whole lines, rolls over and applies retention. Writers share a root without locks, since
// each write is a single append.

const LOG_NAME = /^app-telemetry-(\d{4}-\d\d-\d\d)(?:\.([1-9]\d{0,8}))?\.jsonl(?:\.gz)?$/;
const BUFFER_BYTES = 64 * KIB;

interface LogFile {
  name: string;
  path: string;
  day: string;
  segment: number;
}

/** Oldest first. */
function listLogFiles(directory: string, failures?: Failures): LogFile[] {
  const files = listDirectory(directory, failures).flatMap((name) => {
    const [, day, segment = 0] = LOG_NAME.exec(name) ?? [];
    return day ? [{ name, path: directory + path.sep + name, day, segment: Number(segment) }] : [];
  });
  return files.sort((a, b) => compare(a.day, b.day) || a.segment - b.segment || compare(b.name, a.name));
}

/** `end` is its size after this writer's last append. */
type OpenLogFile = { fd: number; path: string; inode: number; end: number };
/** The seam for whatever keeps a copy of the log. */
interface LogFollower {
  logHasGrown(): void;
  /** False keeps the file a while, unless it is `urgent`: the log is twice its size limit. */
  mayDelete(file: LogFile, urgent: boolean): boolean;
  /** The caller is waiting anyway: in a flush, or because it is `leaving`. */
  catchUp(leaving: boolean): void;
  close(): void;
}

class LogWriter {
  readonly directory: string;
  /** Records that could not be written, and that no line tells of yet. */
  lost = 0;
  failing = false;
  follower: LogFollower | undefined;
  readonly #maxFileBytes: number;
  readonly #failures: Failures;
  readonly #retention: Retention;
  readonly #pending = new LineBuffer();
  #day = "";
  #file: OpenLogFile | undefined;
  #segment = 0;
  /** What may be written before the log is over its size. */
  #bytesLeft = 0;

  constructor({ settings: { general }, failures, retention }: Core) {
    this.directory = path.join(general.stateRoot, "logs", "telemetry");
    this.#maxFileBytes = Math.min(general.maxFileBytes, general.maxTotalBytes);
    this.#failures = failures;
    this.#retention = retention;
  }

  get full(): boolean {
    return this.#pending.bytes >= BUFFER_BYTES;
  }

  add(line: string, day: string): void {
    if (day !== this.#day) {
      this.write();
      this.close();
      this.#day = day;
    }
    this.#pending.add(line);
  }

  write(): void {
    this.#pending.drain((lines, count) => this.#writeAll(lines, count));
  }

  /** What cannot be written is dropped and counted, so memory stays bounded. */
  #writeAll(lines: Buffer, count: number): void {
    let data = lines;
    try {
      while (data.length > 0) data = data.subarray(this.#appendOrMoveOn(data));
      this.#failures.counters.written += count;
      this.failing = false;
    } catch (error) {
      const lost = countOf(NEWLINE, data);
      const known = this.failing;
      this.close();
      this.failing = true;
      this.lost += lost;
      this.#failures.counters.written += count - lost;
      this.#failures.counters.dropped += lost;
      if (!known) this.#failures.report("log", `cannot write the log, so records are dropped: ${messageOf(error)}`);
    }
  }

  close(): void {
    const file = this.#file;
    this.#file = undefined;
    if (file) attempt(() => fs.closeSync(file.fd));
  }

  /** Deletes files past their age, then the oldest while there are too many bytes. */
  prune(): { deletedFiles: number; freedBytes: number } {
    const limits = this.#retention.inForce();
    const maxTotalBytes = limits.maxTotalBytes.value;
    const firstDay = iso(this.#retention.cutoff(limits.retentionDays.value)).slice(0, 10);
    const files = listLogFiles(this.directory).map((file) => ({ ...file, size: sizeOf(file.path) }));
    const result = { deletedFiles: 0, freedBytes: 0 };
    let total = sum(files.map((file) => file.size));
    for (const file of files) {
      if (file.day >= firstDay && (total <= maxTotalBytes || file === files.at(-1))) break;
      if (file.path === this.#file?.path) continue;
      const urgent = total > 2 * maxTotalBytes;
      if (this.follower?.mayDelete(file, urgent) === false && !urgent) break;
      if (!remove(file.path, this.#failures)) continue;
      total -= file.size;
      result.deletedFiles++;
      result.freedBytes += file.size;
    }
    // What could not be freed must not make every write try again.
    this.#bytesLeft = total > maxTotalBytes ? maxTotalBytes * 0.1 : maxTotalBytes - total;
    return result;
  }

  /** A segment that is another user's, or as large as `ulimit -f` allows, is left for the next. */
  #appendOrMoveOn(data: Buffer): number {
    try {
      return this.#append(data);
    } catch (error) {
      const file = this.#pathOf(this.#segment);
      if (!/^(EACCES|EPERM|EFBIG)$/.test(`${codeOf(error)}`) || !fs.existsSync(file)) throw error;
      // Where not even one line fits, another segment would do no better.
      if (codeOf(error) === "EFBIG" && sizeOf(file) === 0) throw error;
      this.#open(this.#segment + 1);
      return 0;
    }
  }

  /** Writes as many whole lines as the current file has room for, and returns their length. */
  #append(data: Buffer): number {
    const wasOpen = this.#file;
    const file = wasOpen ?? this.#open(0);
    // Others may have added to the file, or deleted or moved it.
    const { size = 0, ino } = attempt(() => fs.statSync(file.path)) ?? {};
    if (wasOpen && ino !== file.inode) {
      this.close();
      return 0;
    }
    const torn = size !== file.end && endsInHalfLine(file.fd, size);
    const room = this.#maxFileBytes - size - Number(torn);
    let length = data.length <= room ? data.length : data.lastIndexOf(NEWLINE, Math.max(room - 1, 0)) + 1;
    // Another writer may have rolled over for a longer line. Newer records must not go into an older file.
    const isLeft = room < MAX_LINE_BYTES && fs.existsSync(this.#pathOf(this.#segment + 1));
    if (isLeft || (length === 0 && size > 0)) {
      this.#open(this.#segment + 1);
      return 0;
    }
    length ||= data.indexOf(NEWLINE) + 1;
    if (torn) fs.writeSync(file.fd, "\n");
    const written = fs.writeSync(file.fd, data, 0, length);
    this.#bytesLeft -= written;
    if (this.#bytesLeft < 0) this.prune();
    file.end = size + Number(torn) + written;
    if (written === length) return length;
    // A full disk takes a part. The line that it cut is wiped, and tried again whole.
    const whole = data.subarray(0, written).lastIndexOf(NEWLINE) + 1;
    if (fs.fstatSync(file.fd).size === file.end)
      overwrite(file.path, file.end - written + whole, "\n".repeat(written - whole));
    else file.end = -1;
    if (whole === 0 && size === 0) throw new Error("the disk took only part of a line");
    return whole;
  }

  #pathOf(segment: number): string {
    return path.join(this.directory, `app-telemetry-${this.#day}${segment ? `.${segment}` : ""}.jsonl`);
  }

  /** Opens the day's newest segment, or segment `least` if that is newer. */
  #open(least: number): OpenLogFile {
    this.close();
    const newest = listLogFiles(this.directory)
      .filter((file) => file.day === this.#day)
      .map((file) => file.segment + Number(file.name.endsWith(".gz")));
    this.#segment = Math.max(least, ...newest.slice(-2));
    const name = this.#pathOf(this.#segment);
    const fd = openPrivate(name, "a+");
    const file = { fd, path: name, inode: fs.statSync(name).ino, end: 0 };
    this.#file = file;
    this.#failures.guard("remembering the limits", () => this.#retention.register());
    this.prune();
    return file;
  }
}

/** True if a writer died in the middle of a line. */
function endsInHalfLine(fd: number, size: number): boolean {
  const last = Buffer.alloc(1);
  if (size === 0 || fs.readSync(fd, last, 0, 1, size - 1) === 0 || last[0] === NEWLINE) return false;
  // It may be a live writer's append, seen half done. Changing a file's mode waits for that to end.
  attempt(() => fs.fchmodSync(fd, fs.fstatSync(fd).mode & 0o777));
  return fs.fstatSync(fd).size === size;
}

// ── Trace context ───────────────────────────────────────────────────────────────────────────────────────────────────
// W3C Trace Context Level 2: ids, the two headers, and the objects that carry them.

const SAMPLED = 1;
const RANDOM = 2;
const NO_CONTEXT: TraceContext = { traceId: "0".repeat(32), spanId: "0".repeat(16), flags: 0 };
const TRACEPARENT = /^(?!ff)([\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(-.*)?$/;
const TRACESTATE_MEMBER = /^([a-z\d][a-z\d_*/@-]{0,255})=[ -+\--<>-~]{1,256}$/;

/**
 * Reads a `traceparent` value, of this version or a later one. Undefined if it is not valid.
 * @example parseTraceparent("00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01")?.flags // 1
 */
export function parseTraceparent(text: string | null | undefined): TraceContext | undefined {
  const [, version, traceId, spanId, flags = "", more] =
    (typeof text === "string" && TRACEPARENT.exec(text.trim())) || [];
  if (!traceId || !spanId || (version === "00" && more)) return undefined;
  return { traceId, spanId, flags: Number.parseInt(flags, 16) };
}

/**
 * Writes a version 00 `traceparent` value. Flags that it does not define are cleared. Throws on invalid ids.
 * @example formatTraceparent(span.context)
 */
export function formatTraceparent(context: TraceContext): string {
  // A span has ids of zeros when telemetry is off, and that must not make its host fail. Receivers ignore them.
  if (!isContext(context) && !util.isDeepStrictEqual(context, NO_CONTEXT)) {
    throw new TypeError("a trace context needs a traceId of 32 and a spanId of 16 hex digits");
  }
  return `00-${context.traceId}-${context.spanId}-0${context.flags & (SAMPLED | RANDOM)}`;
}

function isContext(value: unknown): value is TraceContext {
  return isObject(value) && parseTraceparent(`00-${value.traceId}-${value.spanId}-00`) !== undefined;
}

/** A valid list without its padding, and with the first of each key. One bad member, or a 33rd, voids it all. */
function parseTracestate(text: string): string | undefined {
  const members = text.split(",").flatMap((member) => member.trim() || []);
  const byKey = new Map<string, string>();
  for (const member of members) {
    const key = TRACESTATE_MEMBER.exec(member)?.[1];
    if (!key || members.length > 32) return undefined;
    if (!byKey.has(key)) byKey.set(key, member);
  }
  return [...byKey.values()].join(",") || undefined;
}

function parseContext(traceparent: string, tracestate: string): TraceContext | undefined {
  // A comma is how two traceparent headers arrive, and neither can be trusted.
  const context = traceparent.includes(",") ? undefined : parseTraceparent(traceparent);
  const traceState = context && parseTracestate(tracestate);
  return traceState ? { ...context, traceState } : context;
}

/** A checked copy of what a caller passes as a span or a context. */
function contextOf(given: unknown): TraceContext | undefined {
  const context = isObject(given) && isObject(given.context) ? given.context : given;
  if (!isContext(context)) return undefined;
  return parseContext(formatTraceparent({ ...context, flags: context.flags ?? SAMPLED }), context.traceState ?? "");
}

/** A field of a plain object or of Headers, in any letter case. Repeats are joined, as HTTP joins them. */
function readField(carrier: object, name: string): string {
  return entriesOf(carrier)
    .flatMap(([key, value]) => (String(key).toLowerCase() === name ? (value ?? []) : []))
    .join(",");
}

function readContext(carrier: object, prefix = ""): TraceContext | undefined {
  const field = (name: string): string => readField(carrier, prefix.toLowerCase() + name);
  return parseContext(tidy(field("traceparent")), field("tracestate"));
}

/** Sets both fields, replacing older ones in any letter case. `spell` gives each its name in this carrier. */
function writeContext(carrier: object, context: TraceContext, spell: (name: string) => string): void {
  const fields = { traceparent: formatTraceparent(context), tracestate: context.traceState };
  const plain = carrier as Dictionary;
  for (const [field, value] of Object.entries(fields)) {
    const name = spell(field);
    if (typeof plain.set === "function") {
      if (value) (carrier as Headers).set(name, value);
      else (carrier as Headers).delete(name);
      continue;
    }
    for (const key of Object.keys(plain)) if (key.toLowerCase() === name.toLowerCase()) delete plain[key];
    if (value) plain[name] = value;
  }
}

// ── Lifetimes ───────────────────────────────────────────────────────────────────────────────────────────────────────
// When a function's work is over, which is what a span or a timer waits for. The caller always gets the very object
// that the function returned, and nothing is started or consumed on its behalf.

/** `endedAt` is on the monotonic clock, and by default now. */
type Done = (outcome: Outcome, error?: unknown, endedAt?: number) => void;
/** Runs a part of the work that comes later, such as a generator's next step, where the rest of it ran. */
type Resume = <T>(part: () => T) => T;
type Method = ((...args: unknown[]) => unknown) & { wrapped?: Method };

/** Beside `then`, the methods by which a caller takes the result of a query builder or of an LLM client's promise. */
const RESULT_METHODS = ["catch", "finally", "exec", "asResponse", "withResponse"];
/** A thenable that nobody has asked for by then was only built, and its span ends where its function did. */
const UNCLAIMED_MS = MINUTE;

/** Puts a wrapper around a method. Once undone it does nothing, even if another program's wrapper keeps it in place. */
function wrapMethod(
  target: object,
  method: string,
  onCall: (args: unknown[], call: () => unknown) => unknown,
): () => void {
  const owner = target as Record<string, Method | undefined>;
  const enumerable = Object.prototype.propertyIsEnumerable.call(owner, method);
  let active = true;
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const call = (): unknown => wrapper.wrapped.apply(this, args);
    return active ? onCall(args, call) : call();
  }
  wrapper.wrapped = owner[method] ?? (noop as Method);
  Reflect.defineProperty(owner, method, { value: wrapper, enumerable, configurable: true, writable: true });
  return () => {
    active = false;
    if (owner[method] === wrapper) Reflect.set(owner, method, wrapper.wrapped);
    if (!enumerable && owner[method] === Object.getPrototypeOf(owner)?.[method]) Reflect.deleteProperty(owner, method);
    // Wrappers may be undone in any order, so this one may be in the middle of a chain.
    for (let outer = owner[method]; outer; outer = outer.wrapped) {
      if (outer.wrapped === wrapper) outer.wrapped = wrapper.wrapped;
    }
  };
}

/** For each watched promise, the one that came of watching it. For each realm, the prototype that tells of a use. */
const twins = new WeakMap<object, Promise<unknown>>();
const tellingPrototypes = new WeakMap<object, object>();

/**
 * Watching a promise marks its rejection as handled. So its twin rejects unhandled in its place, until somebody else
 * uses the promise. Both `await` and `then` read its constructor, and a prototype put in between notices that.
 */
function lendRejection(promise: Promise<unknown>, twin: Promise<unknown>): void {
  const prototype: object = Object.getPrototypeOf(promise);
  function get(this: object): unknown {
    twins.get(this)?.catch(noop);
    return prototype.constructor;
  }
  const telling = tellingPrototypes.get(prototype) ?? Object.create(prototype, { constructor: { get } });
  tellingPrototypes.set(prototype, telling).set(telling, telling);
  twins.set(promise, twin);
  if (!Reflect.setPrototypeOf(promise, telling)) twin.catch(noop);
}

/** Runs `fn` and tells `done` how it ended: at once, or when its promise, thenable or generator ends. */
function watch<T>(fn: () => T, done: Done, resume: Resume, isOver: (value: unknown) => unknown = () => true): T {
  const pass = <V>(value: V): V => {
    if (isOver(value)) done("ok");
    return value;
  };
  const rethrow = (error: unknown): never => {
    done(outcomeOf(error), error);
    throw error;
  };
  let result: T;
  try {
    result = fn();
  } catch (error) {
    return rethrow(error);
  }
  const then = isObject(result) && attempt(() => (result as Dictionary).then);
  if (typeof then !== "function" && !(isObject(result) && types.isGeneratorObject(result))) return pass(result);
  // The built-in `then`, of any realm, starts nothing. Only its text tells it from a subclass's.
  const isEager = types.isPromise(result) && (then === Promise.prototype.then || `${then}`.includes("[native code]"));
  if (isEager) lendRejection(result as Promise<unknown>, (result as Promise<unknown>).then(pass, rethrow));
  // What is frozen, or a proxy that resists, cannot be watched.
  else if (!attempt(() => watchMethods(result as Dictionary, done, resume))) pass(result);
  return result;
}

/** A generator or a lazy thenable works only when its methods are called, so these are watched until it ends. */
function watchMethods(target: Dictionary, done: Done, resume: Resume): boolean {
  const isLazy = typeof target.then === "function";
  const builtAt = performance.now();
  const timer = isLazy ? setTimeout(() => finish("ok", undefined, builtAt), UNCLAIMED_MS).unref() : undefined;
  const finish: Done = (...ending) => {
    for (const undo of undos.splice(0)) undo();
    done(...ending);
  };
  const onThen = (args: unknown[], call: () => unknown): unknown => {
    // The caller's callbacks belong where the caller is, not in the span.
    const [pass = (value: unknown) => value, fail = (error: unknown) => Promise.reject(error)] = args.map((callback) =>
      typeof callback === "function" ? AsyncLocalStorage.bind(callback as Method) : undefined,
    );
    args[0] = (value: unknown) => finish("ok") ?? pass(value);
    args[1] = (error: unknown) => finish(outcomeOf(error), error) ?? fail(error);
    return resume(call);
  };
  const methods = isLazy ? ["then", ...RESULT_METHODS] : ["next", "return", "throw"];
  const undos = methods
    .filter((name) => attempt(() => typeof target[name]) === "function")
    .map((name) =>
      wrapMethod(target, name, (args, call) => {
        clearTimeout(timer);
        if (name === "then") return onThen(args, call);
        // On a promise these two are `then` by another name, which a subclass may go around.
        if (name === "catch" || name === "finally") {
          if (types.isPromise(target)) target.then(noop, noop);
          return call();
        }
        return resume(() => watch(call, finish, resume, (step) => isLazy || (step as IteratorResult<unknown>).done));
      }),
    );
  return Object.hasOwn(target, isLazy ? "then" : "next") && !Object.isFrozen(target);
}

// ── Spans ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// Their clock, their life, which one is active, and which traces are kept.

const SPAN_KINDS: SpanKind[] = ["internal", "server", "client", "producer", "consumer"];
const OUTCOMES: Outcome[] = ["ok", "error", "interrupted"];
const MAX_OPEN_SPANS = 10_000;
const MAX_HELD_CHARS = 8 * MIB;

let clockOrigin = 0;

/** Microseconds since 1970 at a monotonic reading just taken. It follows the wall clock over a sleep or a step. */
function wallMicros(monotonicMs: number): number {
  clockOrigin ||= performance.timeOrigin;
  const now = Date.now();
  if (Math.abs(clockOrigin + monotonicMs - now) > 5 && Math.abs(clockOrigin + performance.now() - now) > 5) {
    clockOrigin = now + 0.5 - performance.now();
  }
  return Math.round((clockOrigin + monotonicMs) * 1000);
}

function toNanos(time: Time | undefined): bigint | undefined {
  if (typeof time === "bigint") return time >= 0 && time < 2 ** 63 ? time : undefined;
  const epochMs = typeof time === "number" || types.isDate(time) ? Number(time) : Number.NaN;
  return epochMs >= 0 && epochMs < 9e12 ? BigInt(Math.round(epochMs * 1000)) * BigInt(1000) : undefined;
}

/** The part of a trace under one local root. While `verdict` is "hold", the emitting of its spans waits in `held`. */
interface LocalTrace {
  rootId: string;
  verdict: "keep" | "hold" | "drop";
  held: (() => void)[];
  heldChars: number;
}

/** What a span has until it ends. */
interface OpenSpan {
  tracer: Tracer;
  record: TelemetryRecord;
  sanitiser: Sanitiser;
  /** The monotonic clock at the span's start. */
  startedAt: number;
}

class LiveSpan implements Span {
  readonly context: TraceContext;
  readonly #trace: LocalTrace | undefined;
  readonly #startMicros: number;
  #open: OpenSpan | undefined;

  /** With a context alone, the span records nothing and only passes that on. */
  constructor(context: TraceContext, trace?: LocalTrace, startMicros = 0, open?: OpenSpan) {
    this.context = context;
    this.#trace = trace;
    this.#startMicros = startMicros;
    this.#open = open;
  }

  get ended(): boolean {
    return !this.#open;
  }

  /** What a child takes from its parent. */
  lineage(): { trace: LocalTrace | undefined; startMicros: number } {
    return { trace: this.#trace, startMicros: this.#startMicros };
  }

  setName(name: string): this {
    return this.change(({ record, sanitiser }) => {
      record.name = sanitiser.field(name, LIMITS.name) ?? record.name;
    });
  }

  setAttribute(key: string, value: unknown): this {
    return this.change(({ sanitiser }) => sanitiser.add({ [key]: value }));
  }

  setAttributes(attributes: Attributes): this {
    this.#open?.sanitiser.add(attributes);
    return this;
  }

  addEvent(name: string, attributes?: Attributes): this {
    return this.change(({ record, sanitiser, startedAt }) => {
      record.events ??= [];
      if (record.events.length >= LIMITS.items) {
        countDropped(record, sanitiser, "events", 1);
        // Why a span failed is worth more than its 128th event.
        if (name !== "exception") return;
        record.events.pop();
      }
      const micros = this.#startMicros + Math.round((performance.now() - startedAt) * 1000);
      const event = { name: sanitiser.field(name) ?? "event", timeUnixNano: `${micros}000` };
      record.events.push({ ...event, attributes: sanitiser.apart(attributes) });
      sanitiser.size += event.name.length + 100;
    });
  }

  recordException(error: unknown): this {
    return this.change(({ tracer }) => this.addEvent("exception", exceptionOf(error, tracer.redactor)));
  }

  setStatus(outcome: Outcome, message?: string): this {
    return this.change(({ tracer, record, sanitiser }) => {
      if (!OUTCOMES.includes(outcome)) throw new TypeError(`setStatus takes one of ${OUTCOMES.join(", ")}`);
      const text = sanitiser.field(typeof message === "string" ? tracer.redactor.withoutHome(message) : message);
      record.outcome = outcome;
      if (text) record.message = text;
      else delete record.message;
    });
  }

  /** Takes the outcome of work that threw. */
  fail(outcome: Outcome, error: unknown): this {
    return this.change(({ tracer }) => {
      this.setStatus(outcome);
      const exception = exceptionOf(error, tracer.redactor);
      this.setStatus(outcome, exception["exception.message"]);
      if (outcome !== "error") return;
      this.setAttribute("error.type", exception["exception.type"]).addEvent("exception", exception);
    });
  }

  /** Bound, for `promise.finally(span.end)`. */
  readonly end = (endTime?: Time): void => {
    this.change(({ tracer, record, sanitiser, startedAt }) => {
      this.#open = undefined;
      const end = toNanos(endTime);
      record.durationMs =
        end === undefined
          ? Math.max(0, Math.round((performance.now() - startedAt) * 1000) / 1000)
          : Math.max(0, Number(end - BigInt(record.startTimeUnixNano ?? 0)) / 1e6);
      countDropped(record, sanitiser, "attributes", sanitiser.droppedKeys);
      record.metadata = sanitiser.finish();
      tracer.finish(this, record, sanitiser.size);
    });
  };

  [Symbol.dispose](): void {
    this.end();
  }

  /** Applies a change, unless the span has ended. It never throws. */
  change(edit: (open: OpenSpan) => void): this {
    const open = this.#open;
    open?.tracer.failures.guard("span", () => edit(open));
    return this;
  }
}

function countDropped(
  record: TelemetryRecord,
  sanitiser: Sanitiser,
  what: "attributes" | "events" | "links",
  n: number,
): void {
  if (n <= 0) return;
  sanitiser.truncated = true;
  record.dropped ??= { attributes: 0, events: 0, links: 0 };
  record.dropped[what] += n;
}

class Tracer {
  readonly failures: Failures;
  readonly redactor: Redactor;
  /** The context of TRACEPARENT. */
  readonly inherited: TraceContext | undefined;
  readonly #core: Core;
  readonly #active = new AsyncLocalStorage<LiveSpan | undefined>();
  /** Oldest first. Ended spans leave from the top at once, and from below when the list is long. */
  #open: LiveSpan[] = [];
  readonly #holding = new Set<LocalTrace>();
  /** By their contexts, so that a child of one is held with its trace. */
  readonly #unsampled = new WeakMap<object, LiveSpan>();
  #heldChars = 0;

  constructor(core: Core) {
    const { settings, failures } = core;
    this.#core = core;
    this.failures = failures;
    this.redactor = core.redactor;
    this.inherited = parseContext(settings.traceparent, settings.tracestate);
    if (settings.traceparent && !this.inherited && !settings.disabled) {
      failures.report("setting TRACEPARENT", `${settings.prefix}TRACEPARENT is no valid traceparent, and is ignored`);
    }
  }

  active(): LiveSpan | undefined {
    return this.#active.getStore();
  }

  /** The context that a record made now belongs to. */
  context(): TraceContext | undefined {
    const context = this.#active.getStore()?.context ?? this.inherited;
    return context === NO_CONTEXT ? undefined : context;
  }

  within<T>(span: LiveSpan | undefined, fn: () => T): T {
    return span === this.#active.getStore() ? fn() : this.#active.run(span, fn);
  }

  /** Makes a span active for the rest of the calling code, where there is no function to run it in. */
  enter(span: LiveSpan | undefined): void {
    this.#active.enterWith(span);
  }

  run<T>(name: string, options: SpanOptions | undefined, scope: Scope, fn: (span: LiveSpan) => T): T {
    const span = this.start(name, options, scope);
    // Switched off, there is nothing to follow but a parent that the caller gives.
    if (this.#core.settings.disabled && span.context === (this.context() ?? NO_CONTEXT)) return fn(span);
    const done: Done = (outcome, error, endedAt) => {
      if (outcome !== "ok") span.fail(outcome, error);
      span.end(endedAt && Date.now() - (performance.now() - endedAt));
    };
    const resume: Resume = (part) => this.#active.run(span, part);
    return watch(() => this.#active.run(span, fn, span), done, resume);
  }

  start(name: string, options: SpanOptions | undefined, scope: Scope): LiveSpan {
    return this.failures.guard("span", () => this.#start(name, options ?? {}, scope)) ?? new LiveSpan(NO_CONTEXT);
  }

  /** Keeps, holds or drops an ended span. An unsampled trace is kept after all if it fails or is slow. */
  finish(span: LiveSpan, record: TelemetryRecord, chars: number): void {
    const { trace } = span.lineage();
    while (this.#open.at(-1)?.ended) this.#open.pop();
    if (!trace || trace.verdict === "keep") {
      this.#core.emit(record, span.context);
      return;
    }
    const isRoot = trace.rootId === span.context.spanId;
    const slow = isRoot && (record.durationMs ?? 0) >= this.#core.settings.general.slowMs;
    if (slow || record.outcome === "error") trace.verdict = "keep";
    else if (isRoot) trace.verdict = "drop";
    this.#submit(trace, chars, () => this.#core.emit(record));
  }

  /** Exports a span that is made from an event, if and when the trace around it is kept. */
  follow(traceId: string, parent: TraceContext | undefined, send: () => void): void {
    const active = this.#active.getStore();
    const trace = active?.context === parent ? active?.lineage().trace : undefined;
    if (trace) this.#submit(trace, 500, send);
    else if (this.#samples(traceId, parent)) send();
  }

  /** Ends the open spans, children first. */
  interrupt(): void {
    for (const span of this.#open.splice(0).reverse()) {
      span.change(({ record }) => record.outcome === "ok" && span.setStatus("interrupted")).end();
    }
  }

  close(): void {
    this.#active.disable();
  }

  #start(name: string, options: SpanOptions, scope: Scope): LiveSpan {
    const { parent: named } = options;
    const given = named === undefined ? this.#active.getStore() : (named && this.#unsampled.get(named)) || named;
    const local = given instanceof LiveSpan && given.context !== NO_CONTEXT ? given : undefined;
    const parent = given === null ? undefined : (local?.context ?? contextOf(given) ?? this.inherited);
    if (this.#core.settings.disabled) return new LiveSpan(parent ?? NO_CONTEXT);

    const lineage = local?.lineage();
    const traceId = parent?.traceId ?? randomHex(32);
    const sampled = this.#samples(traceId, parent);
    const flags = ((parent?.flags ?? RANDOM) & RANDOM) | Number(sampled);
    const context: TraceContext = { traceId, spanId: randomHex(16), flags };
    const trace = lineage?.trace ?? {
      rootId: context.spanId,
      verdict: sampled ? "keep" : "hold",
      held: [],
      heldChars: 0,
    };

    const now = performance.now();
    const nowMicros = Math.max(wallMicros(now), lineage?.startMicros ?? 0);
    const startNanos = toNanos(options.startTime);
    const startMicros = startNanos === undefined ? nowMicros : Number(startNanos / BigInt(1000));

    const sanitiser = new Sanitiser(this.#core.redactor);
    const record = newRecord("span", "span", sanitiser.field(name, LIMITS.name) ?? "unnamed", scope);
    record.traceId = traceId;
    record.spanId = context.spanId;
    record.parentSpanId = parent?.spanId ?? null;
    record.kind = options.kind && SPAN_KINDS.includes(options.kind) ? options.kind : "internal";
    record.outcome = "ok";
    record.startTimeUnixNano = startNanos?.toString() ?? `${BigInt(startMicros)}000`;
    record.flags = flags;
    if (parent?.traceState) {
      context.traceState = parent.traceState;
      record.traceState = sanitiser.text(parent.traceState);
    }
    sanitiser.add(scope.metadata);
    sanitiser.add(options.attributes ?? (options as Scope).metadata);
    if (Array.isArray(options.links)) addLinks(record, sanitiser, options.links);

    const startedAt = now - (nowMicros - startMicros) / 1000;
    const span = new LiveSpan(context, trace, startMicros, { tracer: this, record, sanitiser, startedAt });
    if (!sampled) this.#unsampled.set(context, span);
    this.#track(span);
    return span;
  }

  #samples(traceId: string, parent: TraceContext | undefined): boolean {
    const { sampler, sampleRatio } = this.#core.settings.general;
    if (parent && sampler.startsWith("parentbased")) return (parent.flags & SAMPLED) !== 0;
    if (!sampler.endsWith("ratio")) return sampler.endsWith("on");
    // The last 56 bits of an id are its random part. A double holds the upper 52 of them exactly.
    return sampleRatio === 1 || Number.parseInt(traceId.slice(18, 31), 16) >= (1 - sampleRatio) * 2 ** 52;
  }

  /** Past the limit the oldest spans are forgotten. They can still be ended, but are not written at exit. */
  #track(span: LiveSpan): void {
    if (!this.#core.wake()) return;
    if (this.#open.push(span) < MAX_OPEN_SPANS * 1.1) return;
    this.#open = this.#open.filter(({ ended }) => !ended);
    const forgotten = this.#open.splice(0, this.#open.length - MAX_OPEN_SPANS);
    if (forgotten.length === 0) return;
    const message = `over ${MAX_OPEN_SPANS} spans are open; the oldest are lost unless they are ended`;
    this.failures.drop("open spans", message, forgotten.length);
  }

  /** Acts on the trace's verdict, for this span and for all that were held. */
  #submit(trace: LocalTrace, chars: number, emit: () => void): void {
    trace.held.push(emit);
    if (trace.verdict === "keep") for (const held of this.#release(trace)) held();
    else if (trace.verdict === "drop") this.failures.counters.sampledOut += this.#release(trace).length;
    else this.#hold(trace, chars + 500);
  }

  #hold(trace: LocalTrace, chars: number): void {
    this.#holding.add(trace);
    trace.heldChars += chars;
    this.#heldChars += chars;
    if (this.#heldChars <= MAX_HELD_CHARS) return;
    for (const oldest of this.#holding) {
      this.failures.counters.sampledOut += this.#release(oldest).length;
      if (this.#heldChars <= MAX_HELD_CHARS) return;
    }
  }

  #release(trace: LocalTrace): LocalTrace["held"] {
    this.#holding.delete(trace);
    this.#heldChars -= trace.heldChars;
    trace.heldChars = 0;
    return trace.held.splice(0);
  }
}

function addLinks(record: TelemetryRecord, sanitiser: Sanitiser, links: NonNullable<SpanOptions["links"]>): void {
  const kept = links.slice(0, LIMITS.items - (record.links?.length ?? 0)).flatMap((link) => {
    const context = contextOf(link);
    if (context?.traceState) context.traceState = sanitiser.text(context.traceState);
    return context ? { ...context, attributes: sanitiser.apart("attributes" in link ? link.attributes : null) } : [];
  });
  if (kept.length > 0) record.links = [...(record.links ?? []), ...kept];
  countDropped(record, sanitiser, "links", links.length - kept.length);
}

// ── Logs ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// What a call of `log.info` and its kin becomes.

/** The first Error among these values, or a few levels into their plain objects and arrays. */
function findError(values: unknown[], depth = 3): Error | undefined {
  const inner = (value: unknown): unknown[] => {
    if (Array.isArray(value)) return value.slice(0, LIMITS.items);
    return isObject(value) && value.constructor?.name === "Object" ? Object.values(value).slice(0, LIMITS.items) : [];
  };
  const found = values.find(isError);
  if (found || depth === 0 || values.length === 0) return found;
  return findError(values.slice(0, LIMITS.items).flatMap(inner), depth - 1);
}

/** Reads a call in our order, in pino's, or with console's formatting. Objects that are left over are attributes. */
function logArguments(args: unknown[], redactor: Redactor): [message: unknown, attributes: unknown[]] {
  const isPinos = isObject(args[0]) && typeof args[1] === "string";
  const [message, ...rest] = isPinos ? args.slice(1) : args;
  const attributes = isPinos ? [args[0]] : [];
  const isFormat = typeof message === "string";
  const marks = (isFormat && rest.length > 0 && message.replaceAll("%%", "").match(/%[sdifjoOc]\w?/g)) || [];
  const values: unknown[] = [];
  for (const value of rest) {
    // An object is not taken by what only looks like a mark, as in %d0 or LIKE '%smith'.
    const mark = marks[values.length];
    if (!isObject(value)) values.push(...(mark || value != null ? [value] : []));
    else if (mark && /^%[sjoO]$/.test(mark))
      values.push(isError(value) ? messageOf(value) : new Sanitiser(redactor).value(value));
    else attributes.push(value);
  }
  if (values.length === 0) return [message, attributes];
  return isFormat ? [util.format(message, ...values), attributes] : [message, [...attributes, ...values]];
}

function logRecord(level: LogLevel, args: unknown[], scope: Scope, redactor: Redactor): TelemetryRecord {
  const record = newRecord("log", "log", level, scope);
  const sanitiser = new Sanitiser(redactor);
  const [message, attributes] = logArguments(args, redactor);
  const error = attempt(() => findError(args));
  sanitiser.add(scope.metadata);
  sanitiser.hidesHome = Boolean(error);
  if (error) sanitiser.add(attempt(() => ({ ...exceptionOf(error, redactor), "exception.code": codeOf(error) })));
  // An error given as the attributes has told its message and stack already.
  for (const given of attributes)
    sanitiser.add(error && given === error ? attempt(() => ({ ...error, code: undefined })) : given);
  // An object is sanitised before it becomes text, while its keys can still be told from its values.
  const isAboutError = error && isObject(message) && attempt(() => findError([message]));
  if (isAboutError && !isError(message)) sanitiser.add(message);
  sanitiser.hidesHome ||= SEVERITY[level] >= SEVERITY.warn;
  const body = isAboutError ? messageOf(error) : sanitiser.value(message);
  record.message = sanitiser.text(isObject(body) ? JSON.stringify(body) : String(body ?? ""));
  record.metadata = sanitiser.finish();
  return record;
}

/** A log made in a span is also an event on it, for back ends that take traces alone. */
function isLogCopy(event: SpanEvent): boolean {
  return Boolean(event.attributes?.["log.level"]);
}

// ── Metrics ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// The one aggregator. Measurements add up in memory, and each collection turns them into records.

const DEFAULT_BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
const MAX_METRICS = 1000;
const MAX_SERIES = 2000;
const MAX_SHORTCUTS = 16_000;

type MetricKind = "counter" | "upDownCounter" | "gauge" | "histogram";

/** Measurements over a stretch of time. For a gauge, `value` is the last one; else their sum. */
class Tally {
  count = 0;
  value = 0;
  min = Infinity;
  max = -Infinity;
  readonly counts: number[];
  readonly since: number;

  constructor(buckets: number, since: number) {
    this.counts = new Array(buckets).fill(0);
    this.since = since;
  }

  add(value: number, bucket: number): void {
    this.count++;
    this.value += value;
    if (bucket < 0) return;
    this.counts[bucket] = (this.counts[bucket] ?? 0) + 1;
    if (value < this.min) this.min = value;
    if (value > this.max) this.max = value;
  }
}

interface Series {
  attributes: JsonObject | null;
  interval: Tally;
  total: Tally;
  /** A gauge's value in its latest line. */
  logged?: number;
}

/** A step on the way from raw attributes to their series, by key and then by value. It spares the sanitiser. */
interface Shortcut {
  next: Map<unknown, Shortcut>;
  series: Series | undefined;
}

class Metric {
  readonly kind: MetricKind;
  readonly name: string;
  readonly unit: string;
  readonly #description: string | null;
  readonly #bounds: number[] | undefined;
  readonly #core: Core;
  readonly #series = new Map<string, Series>();
  readonly #shortcuts: Shortcut = { next: new Map(), series: undefined };
  #shortcutCount = 0;
  #collectedAt = Date.now() - 1;

  constructor(kind: MetricKind, name: string, options: MetricOptions, core: Core) {
    const sanitiser = new Sanitiser(core.redactor);
    this.kind = kind;
    this.name = name;
    this.#core = core;
    this.unit = sanitiser.field(options.unit, 63) ?? (kind === "histogram" && !options.buckets ? "s" : "");
    this.#description = sanitiser.field(options.description, 1000);
    if (kind !== "histogram") return;
    const { buckets = DEFAULT_BUCKETS.map((bound) => (this.unit === "ms" ? bound * 1000 : bound)) } = options;
    const valid = Array.isArray(buckets) && buckets.length < LIMITS.items && buckets.every(Number.isFinite);
    if (!valid)
      core.failures.report("metric", `buckets of ${name} must be under 128 finite numbers; using the default`);
    this.#bounds = [...new Set(valid ? buckets : DEFAULT_BUCKETS)].sort((a, b) => a - b);
  }

  measure(value: number, attributes: Attributes | undefined): void {
    if (!Number.isFinite(value) || (value < 0 && this.kind === "counter")) {
      const given = typeof value === "number" ? value : `a ${typeof value}`;
      throw new RangeError(`it takes a finite number${this.kind === "counter" ? ", 0 or more" : ""}, not ${given}`);
    }
    const { interval, total } = this.#find(attributes);
    if (this.kind === "gauge") interval.value = total.value = 0;
    if (!Number.isFinite(total.value + value + interval.value)) throw new RangeError("its sum would be infinite");
    let bucket = -1;
    if (this.#bounds) for (bucket = 0; value > (this.#bounds[bucket] ?? Infinity); ) bucket++;
    interval.add(value, bucket);
    total.add(value, bucket);
  }

  /** Ends the interval. `lines` are the series that changed in it, and `points` those to export. */
  collect(now: number, delta: boolean): { lines: TelemetryRecord[]; points: TelemetryRecord[] } {
    const lines: TelemetryRecord[] = [];
    const points: TelemetryRecord[] = [];
    const isGauge = this.kind === "gauge";
    for (const [key, series] of this.#series) {
      const { interval, total, logged } = series;
      const measured = interval.count > 0;
      // With no total to keep, an idle series makes room for another.
      if (delta && !measured && this.#series.delete(key)) this.#forgetShortcuts();
      if (measured && !(isGauge && interval.value === logged)) lines.push(this.#record(series, interval, now));
      if (measured || (!delta && total.count > 0)) points.push(this.#record(series, delta ? interval : total, now));
      if (measured) series.logged = interval.value;
      series.interval = this.#newTally(now);
    }
    this.#collectedAt = now;
    return { lines, points };
  }

  /** Stops a series that nobody observes any more from being exported with its last value. */
  retire(attributes: Attributes): void {
    this.#find(attributes).total.count = 0;
  }

  #newTally(since: number): Tally {
    return new Tally(this.#bounds ? this.#bounds.length + 1 : 0, since);
  }

  #record(series: Series, { value, count, min, max, counts, since }: Tally, now: number): TelemetryRecord {
    return {
      ...newRecord("metric", "metric", this.name, {}),
      count,
      value,
      metadata: series.attributes,
      kind: this.kind,
      unit: this.unit,
      // Back ends read a start that equals the end as a reset.
      startTimeUnixNano: `${Math.max(0, Math.min(since, now - 1))}000000`,
      ...(this.#description && { description: this.#description }),
      ...(this.#bounds && { min, max, buckets: { bounds: this.#bounds, counts } }),
    };
  }

  #find(attributes: Attributes | undefined): Series {
    if (attributes && attributes.constructor !== Object) return this.#lookUp(attributes);
    if (this.#shortcutCount > MAX_SHORTCUTS) this.#forgetShortcuts();
    let at = this.#shortcuts;
    for (const key in attributes) {
      const value = (attributes as Dictionary)[key];
      if (typeof value === "string" ? value.length > 200 : isObject(value)) return this.#lookUp(attributes);
      at = this.#step(this.#step(at, key), value);
    }
    at.series ??= this.#lookUp(attributes);
    return at.series;
  }

  #forgetShortcuts(): void {
    this.#shortcuts.next.clear();
    this.#shortcuts.series = undefined;
    this.#shortcutCount = 0;
  }

  #step(from: Shortcut, by: unknown): Shortcut {
    let to = from.next.get(by);
    if (!to) {
      to = { next: new Map(), series: undefined };
      from.next.set(by, to);
      this.#shortcutCount++;
    }
    return to;
  }

  #lookUp(raw: Attributes | undefined): Series {
    const sanitiser = new Sanitiser(this.#core.redactor, 4 * KIB);
    sanitiser.add(raw);
    const entries = Object.entries(sanitiser.finish() ?? {}).sort(([a], [b]) => compare(a, b));
    let key = JSON.stringify(entries);
    let attributes = entries.length > 0 ? Object.fromEntries(entries) : null;
    if (!this.#series.has(key) && this.#series.size >= MAX_SERIES) {
      key = "overflow";
      attributes = { "otel.metric.overflow": true };
    }
    const since = this.#collectedAt;
    const series = this.#series.get(key) ?? {
      attributes,
      interval: this.#newTally(since),
      total: this.#newTally(since),
    };
    this.#series.set(key, series);
    return series;
  }
}

function isDelta(kind: string | undefined, settings: Settings): boolean {
  return settings.general.temporality !== "cumulative" && kind !== "upDownCounter";
}

/** Takes one metric's share of a collection. */
type OnCollect = (lines: TelemetryRecord[], points: TelemetryRecord[], now: number, delta: boolean) => void;

class Meter {
  /** True if something was measured since the last collection. */
  changed = false;
  readonly #core: Core;
  readonly #onCollect: OnCollect;
  readonly #metrics = new Map<string, Metric>();
  readonly #observers = new Set<() => void>();
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(core: Core, onCollect: OnCollect) {
    this.#core = core;
    this.#onCollect = onCollect;
  }

  metric(kind: MetricKind, given: string, options: MetricOptions | undefined): Metric | undefined {
    const { settings, failures, redactor } = this.#core;
    if (settings.lockedOff) return undefined;
    return failures.guard("metric", () => {
      const name = new Sanitiser(redactor).field(given, LIMITS.name);
      if (!name) throw new TypeError(`a ${kind} needs a name`);
      const known = this.#metrics.get(`${kind} ${name}`);
      if (known) return known;
      if (this.#metrics.size >= MAX_METRICS)
        throw new RangeError(`${name} is past the limit of ${MAX_METRICS} metrics`);
      const metric = new Metric(kind, name, options ?? {}, this.#core);
      this.#metrics.set(`${kind} ${name}`, metric);
      return metric;
    });
  }

  measure(metric: Metric | undefined, value: number, scope: Scope, attributes: Attributes | undefined): void {
    if (!metric || this.#core.settings.disabled) return;
    try {
      metric.measure(value, scope.metadata ? { ...scope.metadata, ...attributes } : attributes);
      if (this.changed) return;
      this.changed = true;
      if (!this.start()) this.collect(false);
    } catch (error) {
      this.#core.failures.drop("metric", `${metric.kind} ${metric.name} refused a value: ${messageOf(error)}`);
    }
  }

  observe(observer: () => void): () => void {
    this.#observers.add(observer);
    this.start();
    return () => this.#observers.delete(observer);
  }

  /** With `always`, totals are exported even if nothing changed, as back ends expect of the regular collection. */
  collect(observe = true, always = false): void {
    const { failures, settings } = this.#core;
    if (settings.disabled) return;
    if (observe) for (const observer of this.#observers) failures.guard("metric", observer);
    if (!this.changed && !always) return;
    this.changed = false;
    const now = Date.now();
    for (const metric of this.#metrics.values()) {
      const delta = isDelta(metric.kind, settings);
      const { lines, points } = metric.collect(now, delta);
      failures.guard("metric", () => this.#onCollect(lines, points, now, delta));
    }
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  /** Begins the regular collection, if there is anything to collect. False if nothing can wait for it. */
  start(): boolean {
    if (this.#metrics.size === 0 || !this.#core.wake()) return false;
    const intervalMs = Math.min(this.#core.settings.general.metricIntervalMs, MAX_TIMER_MS);
    this.#timer ??= setInterval(() => this.collect(true, true), intervalMs).unref();
    return true;
  }
}

// ── Agents ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// The four agent events: for each field, its key in the metadata and its column in the index. Two are also spans.

const MODEL = "gen_ai.request.model";
const TOOL = "gen_ai.tool.name";
const INPUT_TOKENS = "gen_ai.usage.input_tokens";
const OUTPUT_TOKENS = "gen_ai.usage.output_tokens";
const CACHE_READ_TOKENS = "gen_ai.usage.cache_read.input_tokens";
const CACHE_WRITE_TOKENS = "gen_ai.usage.cache_creation.input_tokens";
const NEW_CACHE_WRITE_TOKENS = "gen_ai.usage.cache_write.input_tokens";

type AgentField = [field: string, type: "string" | "number" | "boolean", column: string, key?: string];

interface AgentEvent {
  table: string;
  required: string[];
  fields: AgentField[];
}

const AGENT_EVENTS: Record<string, AgentEvent> = {
  usage: {
    table: "trace_stats",
    required: ["model", "inputTokens", "outputTokens"],
    fields: [
      ["model", "string", "model_id", MODEL],
      ["provider", "string", "", "gen_ai.provider.name"],
      ["inputTokens", "number", "tokens_input", INPUT_TOKENS],
      ["outputTokens", "number", "tokens_output", OUTPUT_TOKENS],
      ["cachedInputTokens", "number", "tokens_cached_input", CACHE_READ_TOKENS],
      ["cacheWriteTokens", "number", "tokens_cached_write", CACHE_WRITE_TOKENS],
      ["cost", "number", "cost"],
      ["turnCount", "number", "turn_count"],
      ["stepCount", "number", "step_count"],
    ],
  },
  tool_call: {
    table: "trace_tool_calls",
    required: ["tool", "ok"],
    fields: [
      ["tool", "string", "tool_name", TOOL],
      ["ok", "boolean", ""],
      ["error", "string", "error_message"],
    ],
  },
  context: {
    table: "trace_context",
    required: ["totalTokens", "contextWindow"],
    fields: [
      ["model", "string", "model_id", MODEL],
      ["totalTokens", "number", "total_tokens"],
      ["contextWindow", "number", "context_window"],
    ],
  },
  compaction: {
    table: "trace_compactions",
    required: ["reason", "tokensBefore", "tokensAfter"],
    fields: [
      ["reason", "string", "reason"],
      ["tokensBefore", "number", "tokens_before"],
      ["tokensAfter", "number", "tokens_after"],
    ],
  },
};

/** The event of an agent call. A bad field is reported and left out; the rest is kept. */
function agentEvent(name: string, given: Dictionary, scope: Scope, { failures, redactor }: Core): TelemetryEvent {
  const { required = [], fields = [] } = AGENT_EVENTS[name] ?? {};
  const { sessionId, runId, durationMs } = given as Partial<TelemetryEvent>;
  const metadata: Dictionary = { "gen_ai.conversation.id": sessionId ?? scope.sessionId ?? undefined };
  const thrown = isObject(given.error) ? exceptionOf(given.error, redactor) : undefined;
  for (const [field, type, , key = field] of fields) {
    const value = thrown && field === "error" ? thrown["exception.message"] || messageOf(given.error) : given[field];
    const valid = typeof value === type && (typeof value !== "number" || (value >= 0 && value < Infinity));
    if (valid) metadata[key] = value;
    else if (value != null || required.includes(field)) {
      failures.report("agent", `${field} of agent ${name} must be a ${type}${type === "number" ? ", 0 or more" : ""}`);
    }
  }
  if (metadata.error !== undefined) metadata.ok ??= false;
  if (metadata.ok === false)
    metadata["error.type"] = isError(given.error)
      ? given.error.name
      : (thrown?.["exception.type"]?.replace(/^object$/, "_OTHER") ?? "_OTHER");
  if (thrown?.["exception.code"]) metadata["exception.code"] = thrown["exception.code"];
  return { category: "agent", name, sessionId, runId, durationMs, metadata };
}

/** A model or tool call as a gen_ai span, for back ends that take traces alone. It is not logged. */
function agentSpan(event: TelemetryRecord): TelemetryRecord | undefined {
  if (event.category !== "agent" || (event.name !== "usage" && event.name !== "tool_call")) return undefined;
  const { ok: _, error, ...metadata } = event.metadata ?? {};
  const [operation, subject] = event.name === "usage" ? ["chat", metadata[MODEL]] : ["execute_tool", metadata[TOOL]];
  metadata["gen_ai.operation.name"] = operation;
  // Back ends know one name or the other. For cost the conventions have none, but MLflow has.
  if (CACHE_WRITE_TOKENS in metadata) metadata[NEW_CACHE_WRITE_TOKENS] = metadata[CACHE_WRITE_TOKENS] ?? 0;
  if ("cost" in metadata) metadata["mlflow.llm.cost"] = JSON.stringify({ total_cost: metadata.cost });
  const durationMs = Math.min(Math.max(event.durationMs ?? 0, 0), Date.parse(event.ts));
  // The ids come from the event's, so that a replay makes the same span.
  const ids = digest(event.id, 48);
  return {
    ...event,
    type: "span",
    name: typeof subject === "string" ? `${operation} ${subject}` : operation,
    traceId: event.traceId ?? ids.slice(16),
    spanId: ids.slice(0, 16),
    parentSpanId: event.traceId ? (event.spanId ?? null) : null,
    kind: operation === "chat" ? "client" : "internal",
    outcome: hasFailed(event) ? "error" : "ok",
    message: typeof error === "string" ? error : "",
    startTimeUnixNano: `${BigInt(Math.round((Date.parse(event.ts) - durationMs) * 1000))}000`,
    flags: SAMPLED,
    durationMs,
    metadata,
  };
}

// ── OTLP ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// Records become OTLP/JSON items: hex ids, integer enums, 64-bit numbers as strings. They are put together as text,
// which is several times faster than building OTLP's nested objects first.

const ENVELOPES: Record<Signal, [string, string, string]> = {
  traces: ["resourceSpans", "scopeSpans", "spans"],
  metrics: ["resourceMetrics", "scopeMetrics", "metrics"],
  logs: ["resourceLogs", "scopeLogs", "logRecords"],
};
const POINTS_PER_ITEM = 100;

function anyValue(value: Json): string {
  if (typeof value === "string") return `{"stringValue":${quote(value)}}`;
  if (Number.isSafeInteger(value)) return `{"intValue":"${value}"}`;
  if (typeof value === "number") return `{"doubleValue":${value}}`;
  if (typeof value === "boolean") return value ? '{"boolValue":true}' : '{"boolValue":false}';
  if (value === null) return "{}";
  if (Array.isArray(value)) return `{"arrayValue":{"values":[${value.map(anyValue).join(",")}]}}`;
  return `{"kvlistValue":{"values":[${keyValues(value)}]}}`;
}

/** How a key's pair begins, for the commonest kinds of value: as the first of a list, and as a later one. */
const pairStarts = cached((key) => {
  const start = (value: string): string[] =>
    ["", ","].map((comma) => joined(comma, '{"key":', quote(key), ',"value":', value));
  return { any: start(""), text: start('{"stringValue":"'), int: start('{"intValue":"') };
});

function withPair(list: string, key: string, value: Json): string {
  const [starts, at] = [pairStarts(key), list ? 1 : 0];
  if (typeof value === "string" && !NEEDS_ESCAPE.test(value)) return `${list}${starts.text[at]}${value}"}}`;
  return Number.isSafeInteger(value)
    ? `${list}${starts.int[at]}${value}"}}`
    : `${list}${starts.any[at]}${anyValue(value)}}`;
}

function keyValues(attributes: JsonObject | null | undefined): string {
  let list = "";
  for (const key of Object.keys(attributes ?? {})) list = withPair(list, key, attributes?.[key] ?? null);
  return list;
}

/** The metadata, and those fields of a record that OTLP has no place for. */
function attributesOf(record: TelemetryRecord): string {
  let list = keyValues(record.metadata);
  const add = (key: string, value: Json): void => {
    if (value !== null && record.metadata?.[key] === undefined) list = withPair(list, key, value);
  };
  add("session.id", record.sessionId);
  add("run.id", record.runId);
  if (record.source !== "server" || record.type === "event") add("source", record.source);
  if (record.outcome === "interrupted") add("outcome", record.outcome);
  if (record.type === "event") {
    add("route", record.route);
    add("status", record.status);
    add("duration_ms", record.durationMs);
    add("count", record.count);
    add("value", record.value);
  }
  return `"attributes":[${list}]`;
}

function idsOf({ traceId, spanId, flags, traceState }: Optional<TraceContext>): string {
  const ids = `"traceId":"${traceId}","spanId":"${spanId}","flags":${(flags ?? 0) & 255}`;
  return traceState ? `${ids},"traceState":${quote(traceState)}` : ids;
}

function nanosOf(record: TelemetryRecord): string {
  return `${record.ts === lastStamp.ts ? lastStamp.epochMs : Date.parse(record.ts)}000000`;
}

function otlpLog(record: TelemetryRecord, flags?: number): string {
  const { traceId, spanId } = record;
  const isLog = record.type === "log" && Object.hasOwn(SEVERITY, record.name);
  const level = isLog ? (record.name as LogLevel) : hasFailed(record) ? "error" : "info";
  const time = nanosOf(record);
  return (
    `{"timeUnixNano":"${time}","observedTimeUnixNano":"${time}","severityNumber":${SEVERITY[level]},` +
    `"severityText":"${level.toUpperCase()}",${isLog ? "" : `"eventName":${quote(titleOf(record))},`}` +
    `"body":${anyValue(record.message ?? titleOf(record))},${attributesOf(record)}` +
    `${traceId ? `,${idsOf({ traceId, spanId, flags })}` : ""}}`
  );
}

function otlpSpan(record: TelemetryRecord, withLogs: boolean): string {
  const { startTimeUnixNano: start = "", parentSpanId, links, dropped } = record;
  const events = withLogs ? record.events : record.events?.filter((event) => !isLogCopy(event));
  const end = BigInt(start) + BigInt(Math.round((record.durationMs ?? 0) * 1e6));
  let span =
    `{${idsOf(record)}${parentSpanId ? `,"parentSpanId":${quote(parentSpanId)}` : ""}${FIELD.name(record.name)},` +
    `"kind":${SPAN_KINDS.indexOf(record.kind as SpanKind) + 1},"startTimeUnixNano":"${start}",` +
    `"endTimeUnixNano":"${end}",${attributesOf(record)}`;
  if (events) {
    const items = events.map(({ name, timeUnixNano, attributes }) => {
      return `{"timeUnixNano":"${BigInt(timeUnixNano)}","name":${quote(name)},"attributes":[${keyValues(attributes)}]}`;
    });
    span += `,"events":[${items.join(",")}]`;
  }
  if (links) {
    const items = links
      .filter(isContext)
      .map((link) => `{${idsOf(link)},"attributes":[${keyValues(link.attributes)}]}`);
    span += `,"links":[${items.join(",")}]`;
  }
  if (dropped) {
    span += `,"droppedAttributesCount":${dropped.attributes | 0},"droppedEventsCount":${dropped.events | 0}`;
    span += `,"droppedLinksCount":${dropped.links | 0}`;
  }
  return `${span},"status":${record.outcome === "error" ? `{"code":2,"message":${quote(record.message ?? "")}}` : "{}"}}`;
}

/** Points of one metric. */
function otlpMetric(points: TelemetryRecord[], delta: boolean): string {
  const encoded = points.map((point) => {
    const { value, count, min, max, buckets } = point;
    const measured = buckets
      ? {
          count: `${count}`,
          sum: value,
          min,
          max,
          bucketCounts: buckets.counts.map(String),
          explicitBounds: buckets.bounds,
        }
      : { asDouble: value ?? 0 };
    const times = { startTimeUnixNano: point.startTimeUnixNano, timeUnixNano: nanosOf(point) };
    return `{${attributesOf(point)},${JSON.stringify({ ...times, ...measured }).slice(1)}`;
  });
  const { name = "", kind, unit = "", description = "" } = points[0] ?? {};
  const data = `"dataPoints":[${encoded.join(",")}]`;
  const aggregated = `${data},"aggregationTemporality":${delta ? 1 : 2}`;
  const sum = `"sum":{${aggregated},"isMonotonic":${kind === "counter"}}`;
  const body = kind === "gauge" ? `"gauge":{${data}}` : kind === "histogram" ? `"histogram":{${aggregated}}` : sum;
  return `{"name":${quote(name)},"unit":${quote(unit)},"description":${quote(description)},${body}}`;
}

/** Nothing here names the user, the host or the command line. */
function otlpResource({ settings, redactor }: Core, service: string): string {
  const runtime = ["bun", "deno"].find((name) => process.versions[name]);
  const sanitiser = new Sanitiser(redactor);
  sanitiser.add(settings.resource);
  const attributes = {
    "service.instance.id": randomUUID(),
    "telemetry.sdk.name": "telemetry.ts",
    "telemetry.sdk.language": "nodejs",
    "telemetry.sdk.version": VERSION,
    "process.runtime.name": runtime ?? "nodejs",
    "process.runtime.version": process.versions[runtime ?? "node"] ?? "",
    ...sanitiser.finish(),
    "service.name": service,
  };
  return `{"attributes":[${keyValues(attributes)}]}`;
}

/** A request body. The `items` of each part are whole lines. */
function otlpRequest(signal: Signal, parts: { resource: string; items: Buffer }[]): Buffer {
  const [resources, scopes, list] = ENVELOPES[signal];
  const scope = `{"name":"telemetry.ts","version":"${VERSION}"}`;
  const pieces = parts.flatMap(({ resource, items }, i) => {
    const head = `${i ? "]}]}," : `{"${resources}":[`}{"resource":${resource},"${scopes}":[{"scope":${scope},"${list}":[`;
    return [Buffer.from(resource === parts[i - 1]?.resource ? "," : head), items.subarray(0, -1)];
  });
  const body = Buffer.concat([...pieces, Buffer.from("]}]}]}")]);
  for (let at = body.indexOf(NEWLINE); at >= 0; at = body.indexOf(NEWLINE, at)) body[at] = ",".charCodeAt(0);
  return body;
}

// ── Protobuf ────────────────────────────────────────────────────────────────────────────────────────────────────────
// An OTLP/JSON request as protobuf, made as it is sent. The fields are those of opentelemetry-proto that we write.

/** For each message, its fields as `name:number:type`. A list in the JSON is a repeated field. */
const MESSAGES: Record<string, string> = {
  Request: "resourceSpans:1:Group resourceMetrics:1:Group resourceLogs:1:Group",
  Group: "resource:1:Resource scopeSpans:2:Items scopeMetrics:2:Items scopeLogs:2:Items",
  Items: "scope:1:Scope spans:2:Span metrics:2:Metric logRecords:2:Log",
  Resource: "attributes:1:Pair",
  Scope: "name:1:string version:2:string",
  Pair: "key:1:string value:2:Value",
  Value:
    "stringValue:1:string boolValue:2:varint intValue:3:varint doubleValue:4:double " +
    "arrayValue:5:List kvlistValue:6:Pairs",
  List: "values:1:Value",
  Pairs: "values:1:Pair",
  Span: `traceId:1:hex spanId:2:hex traceState:3:string parentSpanId:4:hex name:5:string kind:6:varint flags:16:fixed32
    startTimeUnixNano:7:fixed64 endTimeUnixNano:8:fixed64 attributes:9:Pair droppedAttributesCount:10:varint
    events:11:Event droppedEventsCount:12:varint links:13:Link droppedLinksCount:14:varint status:15:Status`,
  Event: "timeUnixNano:1:fixed64 name:2:string attributes:3:Pair",
  Link: "traceId:1:hex spanId:2:hex traceState:3:string attributes:4:Pair flags:6:fixed32",
  Status: "message:2:string code:3:varint",
  Log: `timeUnixNano:1:fixed64 severityNumber:2:varint severityText:3:string body:5:Value attributes:6:Pair
    flags:8:fixed32 traceId:9:hex spanId:10:hex observedTimeUnixNano:11:fixed64 eventName:12:string`,
  Metric: "name:1:string description:2:string unit:3:string gauge:5:Sum sum:7:Sum histogram:9:Histogram",
  Sum: "dataPoints:1:Point aggregationTemporality:2:varint isMonotonic:3:varint",
  Point: "startTimeUnixNano:2:fixed64 timeUnixNano:3:fixed64 asDouble:4:double attributes:7:Pair",
  Histogram: "dataPoints:1:Buckets aggregationTemporality:2:varint",
  Buckets: `startTimeUnixNano:2:fixed64 timeUnixNano:3:fixed64 count:4:fixed64 sum:5:double bucketCounts:6:fixed64
    explicitBounds:7:double attributes:9:Pair min:11:double max:12:double`,
};

const fieldsOf = cached((message) => (MESSAGES[message] ?? "").split(/\s+/).map((field) => field.split(":")));
const WIRE_TYPES: Record<string, number> = { varint: 0, fixed64: 1, double: 1, fixed32: 5 };

function varint(value: number | bigint): string {
  if (value >= 0 && value < 128) return String.fromCharCode(Number(value));
  const bits = BigInt.asUintN(64, BigInt(value));
  return String.fromCharCode(Number(bits % BigInt(128)) + 128) + varint(bits / BigInt(128));
}

/** A value without its tag and length. Bytes are kept as Latin-1 text, which is cheap to join. */
function protobufValue(type: string, value: unknown): string {
  if (type === "string") return NEEDS_ESCAPE.test(`${value}`) ? Buffer.from(`${value}`).toString("latin1") : `${value}`;
  if (type === "hex") return Buffer.from(`${value}`, "hex").toString("latin1");
  if (type === "varint") return varint(BigInt(value as string));
  if (type in MESSAGES) return protobufMessage(type, value as Dictionary);
  const bytes = Buffer.allocUnsafe(8);
  if (type === "double") bytes.writeDoubleLE(Number(value));
  else bytes.writeBigInt64LE(BigInt.asIntN(64, BigInt(value as string)));
  return bytes.toString("latin1", 0, type === "fixed32" ? 4 : 8);
}

function protobufMessage(message: string, json: Dictionary): string {
  let encoded = "";
  for (const [name = "", number, type = ""] of fieldsOf(message)) {
    const given = json[name];
    if (given == null) continue;
    const values = Array.isArray(given) ? given.map((item) => protobufValue(type, item)) : [protobufValue(type, given)];
    // A list of numbers is packed into one field.
    const isPacked = Array.isArray(given) && type in WIRE_TYPES;
    const wireType = isPacked ? 2 : (WIRE_TYPES[type] ?? 2);
    for (const bytes of isPacked ? [values.join("")] : values) {
      encoded += varint(Number(number) * 8 + wireType) + (wireType === 2 ? varint(bytes.length) : "") + bytes;
    }
  }
  return encoded;
}

/** The fields of an answer by their numbers. Answers hold only whole numbers, text and messages. */
function readProtobuf(data: Buffer | number | undefined): (Buffer | number | undefined)[] {
  const fields: (Buffer | number)[] = [];
  let at = 0;
  const next = (bytes: Buffer): number => {
    const byte = bytes[at++] ?? 0;
    return byte < 128 ? byte : byte - 128 + 128 * next(bytes);
  };
  while (Buffer.isBuffer(data) && at < data.length) {
    const [tag, value] = [next(data), next(data)];
    fields[tag >> 3] = tag % 8 === 2 ? data.subarray(at, at + value) : value;
    if (tag % 8 === 2) at += value;
  }
  return fields;
}

// ── Outbox ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// What waits for an endpoint. A segment is one file: the resource on its first line, then an item on each. Its name
// says where it goes, who holds it and until when, so that taking one over is a single atomic rename:
//
//   <destination>.<signal>.<created>-<serial><marks>.<count, 0 if unknown>.<owner>.<end of lease>.<v1 or refused>
//
// The marks are a "t" for each time that it timed out, and an "r" if it was offered again after a refusal.

const SEGMENT_NAME = /^([\da-f]{16}\.[a-z]+)\.(\d{13}-[\da-z]+?)([rt]*)\.(\d+)\.([\da-f-]+)\.(\d+)\.(v1|refused)$/;
const BATCH_ITEMS = 1024;
const BATCH_BYTES = 512 * KIB;
const LEASE_MS = 30_000;
const OUTBOX = {
  bytes: 256 * MIB,
  days: 7,
  leastFileBytes: 16 * KIB,
  trimEveryBytes: MIB,
  memoryBytes: 8 * MIB,
};

interface Segment {
  queue: string;
  id: string;
  marks: string;
  count: number;
  owner: string;
  leaseEnd: number;
  refused: boolean;
}

/** The items of one segment, or some that are in memory alone. A request carries one batch, or several small ones. */
interface Batch {
  resource: string;
  items: Buffer;
  count: number;
  segment?: Segment | undefined;
}

function outboxDirectory(stateRoot: string): string {
  return path.join(stateRoot, "outbox", "telemetry");
}

function segmentPath(directory: string, { queue, id, marks, count, owner, leaseEnd, refused }: Segment): string {
  return `${directory}${path.sep}${queue}.${id}${marks}.${count}.${owner}.${leaseEnd}.${refused ? "refused" : "v1"}`;
}

/** The segments of every destination, oldest first. */
function listSegments(directory: string): Segment[] {
  const segments = listDirectory(directory).flatMap((name) => {
    const [, queue, id = "", marks = "", count, owner = "", leaseEnd, ending] = SEGMENT_NAME.exec(name) ?? [];
    const refused = ending === "refused";
    return queue ? [{ queue, id, marks, count: Number(count), owner, leaseEnd: Number(leaseEnd), refused }] : [];
  });
  return segments.sort((a, b) => compare(a.id, b.id));
}

/** Metrics are counted in points, as receivers count them. */
function countItems(queue: string, items: Buffer): number {
  return countOf(queue.endsWith("metrics") ? '"timeUnixNano":' : NEWLINE, items);
}

function countSegment(directory: string, segment: Segment): number {
  const data = segment.count ? undefined : attempt(() => fs.readFileSync(segmentPath(directory, segment)));
  return data ? countItems(segment.queue, data.subarray(data.indexOf(NEWLINE) + 1)) : segment.count;
}

/** On Linux, a thread's id and the time it started, which tell it from a later holder of the same id. */
function threadOf(id: string): string | undefined {
  const stat = attempt(() => fs.readFileSync(`/proc/${id}/stat`, "utf8"));
  const fields = stat?.slice(stat.lastIndexOf(")") + 2).split(" ");
  return fields && fields[0] !== "Z" ? `${Number.parseInt(stat ?? "", 10)}-${fields[19]}` : undefined;
}

/** `<machine and container>-<thread or process>-<its start, or 0>-<random>` */
function newOwner(): string {
  const boot = attempt(() => fs.readFileSync("/proc/sys/kernel/random/boot_id", "utf8"));
  const place = digest([attempt(os().hostname), boot, attempt(() => fs.readlinkSync("/proc/self/ns/pid"))].join());
  return `${place}-${threadOf("thread-self") ?? `${process.pid}-0`}-${randomHex(8)}`;
}

/** Only an owner in the same place can be known to be dead. Any other keeps its segments until their lease ends. */
function isDead(owner: string, asker: string): boolean {
  const [place = "", id = "", start] = owner.split("-");
  if (!asker.startsWith(`${place}-`)) return false;
  if (start !== "0") return threadOf(id) !== `${id}-${start}`;
  try {
    return !process.kill(Number(id), 0);
  } catch (error) {
    return codeOf(error) === "ESRCH";
  }
}

/** One writer's side of the queue for one destination and signal. */
class Outbox {
  /** When a batch is next worth looking for, on the monotonic clock. At first, for what earlier runs left. */
  dueAt = 0;
  /** New items go to the first. The others hold a backlog for the same destination. */
  readonly queues: [string, ...string[]];
  /** True if what this writer adds comes from the log, which still has it. */
  replays = false;
  readonly #directory: string;
  readonly #resource: string;
  readonly #owner = newOwner();
  readonly #core: Core;
  readonly #onDrop: (count: number, why: string) => void;
  readonly #pending = new LineBuffer();
  /** Delivered, but not yet deleted: a virus scanner may hold a file for a moment. */
  readonly #delivered = new Set<string>();
  /** Why the latest search had to pass over a segment. */
  #obstacle: unknown;
  /** False once a request was too large or refused, since each batch then needs an answer of its own. */
  #merging = true;
  #open: { fd: number; segment: Segment; count: number; bytes: number; dueAt: number } | undefined;
  #candidates: Segment[] = [];
  #memory: Batch[] = [];
  #serial = 0;
  #untrimmedBytes = Infinity;
  #failing = false;

  constructor(
    queues: [string, ...string[]],
    resource: string,
    core: Core,
    onDrop: (count: number, why: string) => void,
  ) {
    this.queues = queues;
    this.#directory = outboxDirectory(core.settings.general.stateRoot);
    this.#resource = resource;
    this.#core = core;
    this.#onDrop = onDrop;
  }

  add(item: string): void {
    const pending = this.#pending;
    pending.add(item);
    const count = pending.count + (this.#open?.count ?? 0);
    if (count >= BATCH_ITEMS || pending.bytes + (this.#open?.bytes ?? 0) >= BATCH_BYTES) this.seal();
  }

  write(): void {
    this.#pending.drain((items) =>
      this.#store({ resource: this.#resource, items, count: countItems(this.queues[0], items) }),
    );
  }

  #store(batch: Batch): void {
    try {
      // A second try, if the segment is full, or was deleted or taken over while this process slept.
      if (!this.#append(batch) && !this.#append(batch)) throw new Error("its files keep vanishing");
      this.#failing = false;
    } catch (error) {
      this.#close();
      this.#remember(batch);
      const known = this.#failing;
      this.#failing = true;
      if (!known)
        this.#core.failures.report("outbox", `cannot write the outbox, so memory is used: ${messageOf(error)}`);
    }
    this.#untrimmedBytes += batch.items.length;
    if (this.#untrimmedBytes >= OUTBOX.trimEveryBytes) this.#trim();
  }

  /** Makes all that was added ready to send. */
  seal(): void {
    this.write();
    this.#close();
    this.dueAt = 0;
  }

  /** Takes a request's worth of the oldest that no live sender holds. Throws if only blocked files are left. */
  claim(holdMs: number): Batch[] {
    if (this.#untrimmedBytes === Infinity) this.#trim();
    const batches = this.#claimNext(holdMs);
    if (batches.length > 0) return batches;
    // Fresh items do not wait for their time if a batch that has timed out would go before them.
    const isDue = (dueAt: number): boolean =>
      dueAt <= performance.now() || this.#list().some(({ marks }) => marks.includes("t"));
    if (this.#open && isDue(this.#open.dueAt)) this.#close();
    this.#obstacle = undefined;
    for (const file of this.#delivered) this.#delete(file);
    const now = Date.now();
    const others = this.#list().filter(({ id, refused }) => !refused && id !== this.#open?.segment.id);
    const gone = new Set([...new Set(others.map(({ owner }) => owner))].filter((owner) => isDead(owner, this.#owner)));
    const free = others.filter(({ owner, leaseEnd }) => {
      // A lease that ends hours from now was taken before the clock was set back.
      return owner === this.#owner || gone.has(owner) || leaseEnd <= now || leaseEnd > now + 60 * MINUTE;
    });
    // What has timed out goes last, so that it blocks nothing.
    this.#candidates = free.sort((a, b) => a.marks.length - b.marks.length);
    const later = Math.min(
      this.#open?.dueAt ?? Infinity,
      others.length > free.length ? performance.now() + LEASE_MS / 6 : Infinity,
    );
    const next = this.#claimNext(holdMs);
    if (next.length === 0) next.push(...this.#memory.splice(0, 1));
    this.dueAt = next.length > 0 || this.#obstacle ? 0 : later;
    if (next.length === 0 && this.#obstacle) throw this.#obstacle;
    return next;
  }

  /** The endpoint has taken the batch. */
  finish({ segment }: Batch): void {
    if (segment) this.#delete(this.#pathOf(segment));
  }

  /** The batch is next in line again, or last if it `timedOut`. */
  putBack(batch: Batch, timedOut = false): void {
    const { segment } = batch;
    if (!segment) this.#memory.unshift(batch);
    else if (timedOut) this.#move(segment, { marks: `${segment.marks}t`.slice(0, 20) });
    else this.#candidates.unshift(segment);
  }

  /** Sets a refused batch aside. False if it is not kept: it is in memory alone, or is a replay. */
  setAside(batch: Batch): boolean {
    const { segment, count, resource } = batch;
    const isKept = segment && !(this.replays && resource === this.#resource);
    if (isKept) this.#move(segment, { count, refused: true, leaseEnd: 0 });
    else this.finish(batch);
    return Boolean(isKept);
  }

  /** Puts refused batches in line again: with `once`, only those that have not had that chance. */
  offerAgain(once: boolean): void {
    for (const segment of this.#list()) {
      if (!segment.refused || (once && segment.marks.includes("r"))) continue;
      this.#move(segment, { refused: false, marks: once ? "r" : "" });
      this.#merging = false;
    }
  }

  /** Puts a request that was too large back in smaller pieces. False if it is a single item. */
  split(batches: Batch[]): boolean {
    const [batch] = batches;
    this.#merging = false;
    if (!batch || batches.length > 1) {
      for (const each of batches.reverse()) this.putBack(each);
      return true;
    }
    const lines = `${batch.items}`.split("\n").slice(0, -1);
    if (lines.length === 1) return false;
    const second = lines.splice(lines.length >> 1);
    for (const [i, half] of [second, lines].entries()) {
      const items = Buffer.from(`${half.join("\n")}\n`);
      const part = { resource: batch.resource, items, count: countItems(this.queues[0], items) };
      const segment = batch.segment && { ...batch.segment, id: `${batch.segment.id}${1 - i}`, count: part.count };
      // A half that cannot be written waits in memory.
      this.putBack({
        ...part,
        segment: segment && attempt(() => fs.closeSync(this.#create(segment, part)) ?? segment),
      });
    }
    this.finish(batch);
    return true;
  }

  /** Items for this destination, whoever holds them. */
  backlog(): { waiting: number; refused: number } {
    const totals = { waiting: this.#pending.count + sum(this.#memory.map(({ count }) => count)), refused: 0 };
    for (const segment of this.#list())
      totals[segment.refused ? "refused" : "waiting"] += countSegment(this.#directory, segment);
    return totals;
  }

  /** Gives up all segments, so that a process which cannot see that this one has ended need not wait. True if any. */
  release(): boolean {
    this.seal();
    this.#candidates = [];
    for (const file of this.#delivered) this.#delete(file);
    const own = this.#list().filter(({ owner, leaseEnd }) => owner === this.#owner && leaseEnd > 0);
    for (const segment of own) this.#move(segment, { leaseEnd: 0 });
    return own.length > 0;
  }

  #pathOf(segment: Segment): string {
    return segmentPath(this.#directory, segment);
  }

  #list(): Segment[] {
    const isOurs = (segment: Segment): boolean =>
      this.queues.includes(segment.queue) && !this.#delivered.has(this.#pathOf(segment));
    return listSegments(this.#directory).filter(isOurs);
  }

  /** Runs a step on a segment's file. Undefined if it failed, or if another process was first. */
  #tryFile<T>(step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      if (!isMissing(error)) this.#obstacle = error;
      return undefined;
    }
  }

  #move(segment: Segment, change: Partial<Segment>): Segment | undefined {
    const moved = { ...segment, ...change };
    return this.#tryFile(() => fs.renameSync(this.#pathOf(segment), this.#pathOf(moved)) ?? moved);
  }

  #delete(file: string): void {
    if (this.#tryFile(() => fs.unlinkSync(file) ?? true) || !fs.existsSync(file)) this.#delivered.delete(file);
    else this.#delivered.add(file);
  }

  /** Writes a new segment whole, or not at all, and returns it open. */
  #create(segment: Segment, { resource, items }: Batch): number {
    const fd = openPrivate(this.#pathOf(segment), "w");
    try {
      fs.writeFileSync(fd, Buffer.concat([Buffer.from(`${resource}\n`), items]));
      return fd;
    } catch (error) {
      fs.closeSync(fd);
      remove(this.#pathOf(segment));
      throw error;
    }
  }

  /** False if the segment takes no more, or is no longer this writer's, so that the items must be written again. */
  #append(batch: Batch): boolean {
    const now = Date.now();
    const open = this.#open;
    if (!open) {
      const id = `${String(now).padStart(13, "0")}-${(this.#serial++).toString(36).padStart(6, "0")}${randomHex(8)}`;
      const [queue] = this.queues;
      const segment = { queue, id, marks: "", count: 0, owner: this.#owner, leaseEnd: now + LEASE_MS, refused: false };
      const dueAt = performance.now() + this.#core.settings.general.sendDelayMs;
      this.#open = { fd: this.#create(segment, batch), segment, count: batch.count, bytes: batch.items.length, dueAt };
      this.dueAt = Math.min(this.dueAt, dueAt);
      return true;
    }
    const expiring = open.segment.leaseEnd - now < LEASE_MS / 2;
    const segment = expiring ? this.#move(open.segment, { leaseEnd: now + LEASE_MS }) : open.segment;
    if (segment) {
      open.segment = segment;
      if (attempt(() => fs.writeFileSync(open.fd, batch.items) ?? true)) {
        open.count += batch.count;
        open.bytes += batch.items.length;
        if (fs.existsSync(this.#pathOf(segment))) return true;
      } else {
        // These items go to a new segment, so none of them may stay here.
        fs.ftruncateSync(open.fd, Buffer.byteLength(this.#resource) + 1 + open.bytes);
      }
    }
    this.#close();
    return false;
  }

  #close(): void {
    const open = this.#open;
    this.#open = undefined;
    if (!open) return;
    attempt(() => fs.closeSync(open.fd));
    this.#move(open.segment, { count: open.count });
    this.dueAt = 0;
  }

  #claimNext(holdMs: number): Batch[] {
    const batches: Batch[] = [];
    const room = { items: BATCH_ITEMS, bytes: BATCH_BYTES };
    // This writer's own are not made to share the fate of an old backlog, nor fresh ones that of a timeout.
    const kindOf = (segment?: Segment): string => `${segment?.owner === this.#owner} ${segment?.marks}`;
    let kind = "";
    for (let found = this.#candidates[0]; found; found = this.#candidates[0]) {
      const fits = countSegment(this.#directory, found) <= room.items && sizeOf(this.#pathOf(found)) <= room.bytes;
      if (batches.length > 0 && !(this.#merging && fits && kindOf(found) === kind)) break;
      kind = kindOf(this.#candidates.shift());
      const segment = this.#move(found, { owner: this.#owner, leaseEnd: Date.now() + LEASE_MS + holdMs });
      const data = segment && this.#tryFile(() => fs.readFileSync(this.#pathOf(segment)));
      if (!data) continue;
      const start = data.indexOf(NEWLINE) + 1;
      const resource = data.toString("utf8", 0, start).trim();
      let items: Buffer = data.subarray(start);
      if (found.owner !== this.#owner || !found.count) items = this.#salvage(resource, items);
      const batch = { resource, items, count: countItems(found.queue, items), segment };
      if (items.length > 0) batches.push(batch);
      else this.finish(batch);
      room.items -= batch.count;
      room.bytes -= data.length;
    }
    return batches;
  }

  /** A crash may leave a broken line, which would make a collector refuse the whole batch. */
  #salvage(resource: string, items: Buffer): Buffer {
    const isWhole = (line: string): boolean => isObject(attempt(() => JSON.parse(line)));
    const lines = `${items}`.split("\n").filter(Boolean);
    const whole = isWhole(resource) ? lines.filter(isWhole) : [];
    if (whole.length < lines.length) this.#onDrop(lines.length - whole.length, "a crash left them broken");
    return Buffer.from(whole.map((line) => `${line}\n`).join(""));
  }

  #remember(batch: Batch): void {
    const last = this.#memory.at(-1);
    const fits = last && last.count + batch.count <= BATCH_ITEMS && last.items.length + batch.items.length <= 64 * KIB;
    if (fits && last.resource === batch.resource) {
      last.items = Buffer.concat([last.items, batch.items]);
      last.count += batch.count;
    } else this.#memory.push({ ...batch, items: Buffer.from(batch.items) });
    while (sum(this.#memory.map(({ items }) => items.length)) > OUTBOX.memoryBytes) {
      this.#onDrop(this.#memory.shift()?.count ?? 0, "the queue in memory is full");
    }
    this.dueAt = Math.min(
      this.dueAt,
      performance.now() + (this.#memory.length > 1 ? 0 : this.#core.settings.general.sendDelayMs),
    );
  }

  /** Drops any destination's refused segments, then the oldest. Small files count as more, to bound their number. */
  #trim(): void {
    const segments = listSegments(this.#directory).sort((a, b) => Number(b.refused) - Number(a.refused));
    const sizes = segments.map((segment) => Math.max(sizeOf(this.#pathOf(segment)), OUTBOX.leastFileBytes));
    const cutoff = segments.length > 0 ? this.#core.retention.cutoff(OUTBOX.days) : 0;
    let excess = sum(sizes) - (OUTBOX.bytes - 2 * SIGNALS.length * OUTBOX.trimEveryBytes);
    // Far from the limit, the next look can wait.
    this.#untrimmedBytes = Math.min(0, excess / 8);
    let dropped = 0;
    for (const [i, segment] of segments.entries()) {
      if (excess <= 0 && Number.parseInt(segment.id, 10) >= cutoff) continue;
      const count = countSegment(this.#directory, segment);
      if (remove(this.#pathOf(segment), this.#core.failures)) dropped += count;
      excess -= sizes[i] ?? 0;
    }
    if (dropped > 0) this.#onDrop(dropped, "the outbox keeps 256 MiB for 7 days");
  }
}

// ── Leaving ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// How the process ends. The rules:
//
// 1. Our timers and sockets keep no process alive. Only a flush does, and the last sending in rule 3.
// 2. Node makes an exception of a socket that is connecting or uploading. That may take long while the host has work
//    of its own. Once it has none, the request is given up after `exitTimeoutMs`.
// 3. When the event loop runs dry, the host's own listeners come first. Then open spans are ended, metrics are
//    collected, and what waits is sent. A host that listens for the exit may yet end its spans, so they stay open.
// 4. Sending wakes the event loop, so rule 3 comes again: three times at most, and for `exitTimeoutMs` in all. That
//    includes the time for which a request or a failed flush has just held the process.
// 5. At the exit itself nothing can be sent. Everything is written, and waits on disk for the next process.
// 6. A record that comes later still is written at once. So is each of a worker's, since it may be ended any time.

const MAX_EXIT_ROUNDS = 3;
/** What held the process until this shortly before the event loop ran dry was all that held it. */
const JUST_NOW_MS = 50;

/** What the rules ask of an instance. */
interface ExitSteps {
  endSpans(): void;
  /** Collects metrics, with `observe` also from the host's callbacks, and writes everything. */
  write(observe: boolean): void;
  send(limitMs: number): Promise<boolean>;
  close(): void;
}

/** The instances that hold something. They share two listeners, so that many of them raise no warning. */
const watching = new Set<Exit>();
const host = { inBeforeExit: false, listensForExit: false, exited: false };

async function onBeforeExit(): Promise<void> {
  host.inBeforeExit = true;
  // Node has listeners of its own, and only their names tell them from the host's.
  const listeners = [...process.listeners("beforeExit"), ...process.listeners("exit")];
  host.listensForExit = listeners.filter(({ name }) => !/^(flushSync|handleProcessExit)$/.test(name)).length > 2;
  // Waits out the promises and ticks of the host's listeners. What they recorded after our round would wake the event
  // loop, and they would be called for ever.
  for (let round = 0; round < 16; round++) await new Promise((resolve) => process.nextTick(resolve));
  host.inBeforeExit = false;
  for (const exit of watching) void exit.sendLast();
}

function onExit(): void {
  host.exited = true;
  for (const exit of watching) exit.steps.close();
}

function isExiting(): boolean {
  // Private API: nothing public says that exit listeners are running, and one that is added then is never called.
  // Without it, a process whose very first record is made in an exit listener loses that record.
  return host.exited || (process as { _exiting?: boolean })._exiting === true;
}

function isWorker(): boolean {
  // Loading node:worker_threads slows a start, and Node gives only its main thread the built-in `abort`.
  if (!process.versions.bun && `${process.abort}`.includes("[native code]")) return false;
  return !process.getBuiltinModule("node:worker_threads").isMainThread;
}

/** True if the host has work of its own that keeps the process alive. Where that cannot be told, false. */
function hostIsBusy(): boolean {
  const work = /^(Timeout|Immediate|ProcessWrap|FS\w+|StatWatcher|MessagePort)$/;
  if (process.getActiveResourcesInfo?.().some((kind) => work.test(kind))) return true;
  if (process.connected && process.listenerCount("message") > 0) return true;
  // Private API: the public list above does not tell a socket that is being read from an idle one, which keeps nothing
  // alive. Without it, a host that only serves or reads seems done, and a slow upload is cut short and tried again.
  const handles = (process as { _getActiveHandles?: () => Dictionary[] })._getActiveHandles?.();
  return handles?.some(({ listening, _handle }) => listening || (isObject(_handle) && _handle.reading)) ?? false;
}

/** One instance's way out of the process. */
class Exit {
  readonly steps: ExitSteps;
  /** Rule 2's limit. */
  readonly stallMs: number;
  /** How often rule 3 has come to sending. */
  rounds = 0;
  /** True if something was recorded since the latest round. */
  hasNews = true;
  #leftMs: number;
  #latestRound = Promise.resolve(true);
  /** The latest stretches of time for which we kept the process alive. */
  #holds: { from: number; until: number }[] = [];

  constructor(timeoutMs: number, steps: ExitSteps) {
    this.steps = steps;
    this.stallMs = Math.max(timeoutMs, 250);
    this.#leftMs = timeoutMs;
  }

  /** Starts listening for the exit. False if it has begun already. */
  watch(): boolean {
    if (isExiting()) return false;
    if (watching.size === 0) process.prependListener("beforeExit", onBeforeExit).on("exit", onExit);
    watching.add(this);
    return true;
  }

  unwatch(): void {
    if (watching.delete(this) && watching.size === 0) process.off("beforeExit", onBeforeExit).off("exit", onExit);
  }

  /** Notes that we have kept the process alive since `from`, which counts under rule 4. */
  noteHold(from: number): void {
    const until = performance.now();
    this.#holds = [...this.#holds.filter((hold) => until - hold.until < JUST_NOW_MS), { from, until }];
  }

  /** Rule 2, for a request that begins now. Returns what to call once it is sent or has failed. */
  limitUpload(giveUp: () => void): () => void {
    const from = performance.now();
    const check = (): void => {
      if (hostIsBusy()) timer = setTimeout(check, 25).unref();
      else giveUp();
    };
    let timer: ReturnType<typeof setTimeout> | undefined = setTimeout(check, this.stallMs).unref();
    return () => {
      if (timer) this.noteHold(from);
      clearTimeout(timer);
      timer = undefined;
    };
  }

  /** Rules 3 and 4. True if nothing is left to send. */
  sendLast(): Promise<boolean> {
    if (!host.listensForExit) this.steps.endSpans();
    // Our listener goes behind the host's.
    else if (watching.has(this)) process.off("exit", onExit).on("exit", onExit);
    this.steps.write(this.rounds === 0);
    const now = performance.now();
    const holds = this.#holds.filter(({ until }) => this.rounds === 0 && now - until < JUST_NOW_MS);
    this.#leftMs -= Math.max(0, ...holds.map(({ from }) => now - from));
    if (!this.hasNews) return this.#latestRound;
    this.hasNews = false;
    this.#latestRound = this.steps.send(++this.rounds > MAX_EXIT_ROUNDS ? 0 : this.#leftMs).finally(() => {
      this.#leftMs -= performance.now() - now;
    });
    return this.#latestRound;
  }
}

// ── Transport ───────────────────────────────────────────────────────────────────────────────────────────────────────
// One request to one destination: proxies, redirects and time limits.

const MAX_RESPONSE_BYTES = 4 * MIB;
/** `now` is true while one of our own requests is being made, so that whatever traces requests can leave it out. */
const posting = { now: false };

/** `said` is the receiver's own words, and `rejected` the items of a partial success. */
type Answer = { status: number; headers: IncomingHttpHeaders; taken: boolean; said: string; rejected: number };

/** Reads an answer in protobuf, in JSON, or in whatever else came. */
function readAnswer(status: number, headers: IncomingHttpHeaders, body: Buffer): Answer {
  const text = `${body}`.trim();
  const taken = status >= 200 && status < 300;
  const answer = { status, headers, taken, said: "", rejected: 0 };
  if (headers.location && !taken) return { ...answer, said: `redirect to ${headers.location}` };
  // Such as a proxy's login page, which has taken nothing whatever its status.
  if (
    /^<(!doctype html|html|head|body)/i.test(text) ||
    (text[0] === "<" && /html/.test(`${headers["content-type"]}`))
  ) {
    const title = /<title>([^<]{1,100})/i.exec(text)?.[1];
    return { ...answer, taken: false, said: `with an HTML page${title ? `: ${title.trim()}` : ""}` };
  }
  const json: Dictionary | undefined = attempt(() => ({ ...JSON.parse(text) }));
  if (!json && /protobuf/.test(`${headers["content-type"]}`)) {
    const [, rejected, said] = attempt(() => readProtobuf(taken ? readProtobuf(body)[1] : body)) ?? [];
    return { ...answer, said: `${said ?? (taken ? "" : text)}`, rejected: finite(rejected) ?? 0 };
  }
  if (!taken)
    return {
      ...answer,
      said: [json?.message, json?.detail, json?.error, text].find((said) => typeof said === "string") ?? "",
    };
  const partial: Dictionary = { ...(json?.partialSuccess as object) };
  const rejected = toNumber(partial.rejectedSpans ?? partial.rejectedLogRecords ?? partial.rejectedDataPoints) ?? 0;
  return { ...answer, said: messageOf(partial.errorMessage ?? ""), rejected };
}

/** True if an entry of NO_PROXY covers the URL, as curl reads it: a domain with its subdomains, or a network. */
function isExempt(entry: string, url: URL): boolean {
  const hostname = url.hostname.replace(/^\[|\]$|\.$/g, "");
  const [, network, bits] = /^([\da-f.:]+)\/(\d+)$/.exec(entry) ?? [];
  if (!network) return entry === "*" || `.${hostname}`.endsWith(`.${entry.replace(/^\*?\.|\.$/g, "")}`);
  const networks = new (process.getBuiltinModule("node:net").BlockList)();
  const family = network.includes(":") ? "ipv6" : "ipv4";
  return attempt(() => networks.addSubnet(network, Number(bits), family) ?? networks.check(hostname, family)) ?? false;
}

/** The proxy variables to hand to Node, and what `status()` says of them. */
function proxyFor(url: URL, env: Env): { proxyEnv?: Env; note: string | null } {
  const name = url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const read = (variable: string): string => tidy(env[variable.toLowerCase()]) || tidy(env[variable]);
  const isLocal = url.protocol === "http:" && /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname);
  if (!read(name) || isLocal) return { note: null };
  const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);
  if (!(major > 24 || (major === 24 && minor >= 5) || (major === 22 && minor >= 21))) {
    return { note: `${name} cannot be honoured: it takes Node 22.21+ or 24.5+` };
  }
  const NO_PROXY = read("NO_PROXY").toLowerCase();
  if (NO_PROXY.split(/[\s,]+/).some((entry) => entry && isExempt(entry, url))) return { note: "direct, by NO_PROXY" };
  const proxy = read(name).includes("://") ? read(name) : `http://${read(name)}`;
  return { proxyEnv: { [name]: proxy, NO_PROXY }, note: `${name}, unless NO_PROXY names the host` };
}

/** Posts to one destination, one request at a time. */
class Transport {
  readonly #destination: Destination;
  readonly #env: Env;
  readonly #exit: Exit;
  #agent: Agent | undefined;
  /** Those of the latest request. */
  #headers: Record<string, string> = {};
  #abort: (reason: string) => void = noop;

  constructor(destination: Destination, env: Env, exit: Exit) {
    this.#destination = destination;
    this.#env = env;
    this.#exit = exit;
  }

  /** Follows a redirect only within the origin. Rejects if no whole answer comes in time. */
  async post(json: Buffer, protobuf: boolean): Promise<Answer> {
    const { url, headers, gzip, timeoutMs } = this.#destination;
    const plain = protobuf
      ? attempt(() => Buffer.from(protobufMessage("Request", JSON.parse(`${json}`)), "latin1"))
      : json;
    if (!plain) return { status: 0, headers: {}, taken: false, said: "an item is no valid OTLP", rejected: 0 };
    const body = gzip ? process.getBuiltinModule("node:zlib").gzipSync(plain, { level: 1 }) : plain;
    const timer = setTimeout(() => this.#abort(`no answer in ${timeoutMs} ms`), timeoutMs).unref();
    try {
      this.#headers = typeof headers === "function" ? await this.#ask(headers) : headers;
      for (let target = url, hops = 0; ; hops++) {
        const answer = await this.#exchange(target, body, protobuf ? "application/x-protobuf" : "application/json");
        const { location } = answer.headers;
        const next = [307, 308].includes(answer.status) && location && attempt(() => new URL(location, target));
        if (!next || next.origin !== url.origin || hops === 3) return answer;
        target = next;
      }
    } finally {
      clearTimeout(timer);
    }
  }

  close(): void {
    this.#abort("no answer before sending stopped");
    this.#agent?.destroy();
    this.#agent = undefined;
  }

  /** Removes this destination's credentials from a message: a server may quote them. */
  conceal(message: string): string {
    const { url } = this.#destination;
    const values = [...Object.values(this.#headers), url.username, url.password, ...url.searchParams.values()];
    const secrets = values.flatMap((value) => [value, ...value.split(" ").slice(1)]).filter((part) => part.length > 3);
    return secrets.reduce((text, secret) => text.replaceAll(secret, REDACTED), message);
  }

  #ask(headers: () => Promise<Record<string, string>>): Promise<Record<string, string>> {
    return new Promise((resolve, reject) => {
      this.#abort = (why: unknown): void => reject(new Error(`the headers function failed: ${messageOf(why)}`));
      headers().then(resolve, this.#abort);
    });
  }

  #exchange(url: URL, body: Buffer, contentType: string): Promise<Answer> {
    const { gzip, tls, timeoutMs } = this.#destination;
    const http = process.getBuiltinModule(
      url.protocol === "https:" ? "node:https" : "node:http",
    ) as typeof import("node:http");
    const stallMs = Math.min(this.#exit.stallMs, timeoutMs);
    if (!this.#agent) {
      const files = Object.entries(tls).map(([option, file = ""]) => [option, fs.readFileSync(file)]);
      const { proxyEnv } = proxyFor(url, this.#env);
      // A tunnel that is still being set up is ended by the agent's timeout alone.
      const proxy = proxyEnv && { proxyEnv, timeout: stallMs };
      this.#agent = new http.Agent({ keepAlive: true, ...proxy, ...Object.fromEntries(files) });
    }
    const headers = {
      "user-agent": `telemetry.ts/${VERSION}`,
      ...this.#headers,
      "content-type": contentType,
      "content-length": body.length,
      ...(gzip && { "content-encoding": "gzip" }),
    };
    let request: ClientRequest;
    try {
      posting.now = true;
      request = http.request(url, { method: "POST", agent: this.#agent, headers });
    } finally {
      posting.now = false;
    }
    return new Promise<Answer>((resolve, reject) => {
      const letGo = this.#exit.limitUpload(() => this.#abort(`could not connect and send in ${stallMs} ms`));
      const fail = (error: Error): void => {
        letGo();
        reject(error);
        request.destroy();
      };
      this.#abort = (reason: string): void => fail(new Error(reason));
      request.on("socket", (socket) => socket.unref?.());
      request.on("finish", letGo).on("error", fail);
      request.on("response", (response) => {
        const chunks: Buffer[] = [];
        let size = 0;
        const done = (): void => {
          letGo();
          this.#abort = noop;
          resolve(readAnswer(response.statusCode ?? 0, response.headers, Buffer.concat(chunks)));
          if (size > MAX_RESPONSE_BYTES || !request.writableFinished) request.destroy();
        };
        response.on("end", done).on("error", fail);
        response.on("data", (chunk: Buffer) => {
          size += chunk.length;
          if (size > MAX_RESPONSE_BYTES) done();
          else chunks.push(chunk);
        });
      });
      request.end(body);
    });
  }
}

// ── Delivery ────────────────────────────────────────────────────────────────────────────────────────────────────────
// Moves batches from the outbox to the endpoint, and acts on each answer.

const RETRY_STATUSES = [429, 502, 503, 504];
const BACKOFF = { firstMs: 250, mostMs: 30_000, mostAskedMs: 60 * MINUTE };
const MAX_FLUSH_MS = 10_000;

/** What one process tells the next of a destination. `offered` is false from a refusal until the next success. */
type Note = Optional<{ endpoint: string; refusal: string; offered: boolean; notBefore: number; protobuf: boolean }>;

function notePath(stateRoot: string, queue: string): string {
  return path.join(stateRoot, "notes", "telemetry", "destinations", `${queue}.json`);
}

/** A note that is missing or broken costs one more request at worst. */
function readNote(file: string): Note {
  return { ...attempt(() => fs.existsSync(file) && JSON.parse(fs.readFileSync(file, "utf8"))) };
}

/** Only this digest of a destination's credentials reaches the disk. */
function queueOf(identity: unknown, signal: Signal): string {
  return `${digest(JSON.stringify(identity))}.${signal}`;
}

function retryAfterMs(header = ""): number {
  const waitMs = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Math.min(Math.max(waitMs || 0, 0), BACKOFF.mostAskedMs);
}

/** Waits for `work`, or for `ms` at most, and keeps the process alive meanwhile. */
async function waitFor(work: Promise<unknown> | undefined, ms: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const timeout = new Promise((resolve) => {
    timer = setTimeout(resolve, Math.min(Math.max(Math.ceil(ms), 1), MAX_TIMER_MS));
  });
  await Promise.race([work ?? timeout, timeout]);
  clearTimeout(timer);
}

/** Moves one signal from its outbox to its endpoint. Each has its own, so that one's trouble holds up no other. */
class Channel {
  readonly outbox: Outbox;
  closed = false;
  readonly #transport: Transport;
  readonly #signal: Signal;
  readonly #destination: Destination;
  readonly #notePath: string;
  readonly #core: Core;
  readonly #state: ExportStatus;
  #timer: { handle: ReturnType<typeof setTimeout>; at: number } | undefined;
  #sending: Promise<void> | undefined;
  #inFlight: Batch[] = [];
  /** Failures in a row, when to try again, and the time before which the server asked not to. */
  #retry = { failures: 0, at: 0, notBefore: 0, unreachable: false };
  #note: Note = {};
  /** Items refused so far, and how many of them have been reported. */
  #refused = { count: 0, reported: 0 };
  /** When a refusal is next worth a try in the other encoding. */
  #probeAt = 0;
  #answeredAt = 0;
  #reported = "";

  constructor(signal: Signal, destination: Destination, resource: string, core: Core, exit: Exit) {
    const { url, identities } = destination;
    const { env, general } = core.settings;
    const [queue = "", ...former] = identities.map((identity) => queueOf(identity, signal));
    this.#signal = signal;
    this.#destination = destination;
    this.#notePath = notePath(general.stateRoot, queue);
    this.#core = core;
    this.#state = { ...exportOff(null), endpoint: url.origin + url.pathname, proxy: proxyFor(url, env).note };
    this.#transport = new Transport(destination, env, exit);
    this.outbox = new Outbox([queue, ...former], resource, core, (count, why) => this.#drop(count, why));
  }

  status(): ExportStatus {
    const backlog = this.outbox.backlog();
    const refusal = backlog.refused > 0 ? readNote(this.#notePath).refusal : undefined;
    return { ...this.#state, ...backlog, lastError: this.#state.lastError ?? refusal ?? null };
  }

  /** Sets the timer for the next time that there is something to send. */
  schedule(): void {
    const at = Math.max(this.outbox.dueAt, this.#retry.at);
    if (this.#sending || this.closed || at >= (this.#timer?.at ?? Infinity)) return;
    clearTimeout(this.#timer?.handle);
    const delayMs = Math.min(Math.max(Math.ceil(at - performance.now()), 0), MAX_TIMER_MS);
    this.#timer = { handle: setTimeout(() => this.#send(), delayMs).unref(), at };
  }

  /** Sends all that waits. It gives up at `deadline`, after `patienceMs` without an answer, or if nobody listens. */
  async drain(deadline: number, patienceMs: number): Promise<boolean> {
    const start = performance.now();
    const refused = this.#refused.count;
    const left = (): number => Math.min(deadline, Math.max(start, this.#answeredAt) + patienceMs) - performance.now();
    this.outbox.seal();
    // The caller is waiting, so the first try skips the backoff, though not the server's own wish.
    for (let due = this.#retry.notBefore; ; due = this.#retry.at) {
      const pauseMs = this.#sending ? 0 : Math.max(0, due - performance.now());
      if (pauseMs >= left()) return false;
      if (pauseMs > 0) await waitFor(undefined, pauseMs);
      await waitFor(this.#send(), left());
      if (!this.#sending && this.outbox.dueAt > 0) return this.#refused.count === refused;
      if (!this.#sending && (this.#retry.unreachable || this.closed)) return false;
    }
  }

  close(): void {
    if (this.#core.settings.disabled) return;
    this.closed = true;
    clearTimeout(this.#timer?.handle);
    this.#timer = undefined;
    this.#transport.close();
    for (const batch of this.#inFlight.splice(0)) this.outbox.putBack(batch, true);
    this.#reportRefusals();
    this.release();
  }

  /** Leaves what waits to other processes, with a note of where it is to go. */
  release(): void {
    if (this.outbox.release() && !readNote(this.#notePath).endpoint) this.#saveNote({});
  }

  #send(): Promise<void> {
    clearTimeout(this.#timer?.handle);
    this.#timer = undefined;
    this.#sending ??= this.#sendAll().finally(() => {
      this.#sending = undefined;
      this.#reportRefusals();
      this.schedule();
    });
    return this.#sending;
  }

  async #sendAll(): Promise<void> {
    this.#note = { ...this.#note, ...readNote(this.#notePath) };
    try {
      while (!this.closed) {
        this.#inFlight = this.outbox.claim(3 * this.#destination.timeoutMs);
        if (this.#inFlight.length === 0) return;
        // Another process may have been asked to wait. A longer wait than any that we note came from a wrong clock.
        const askedMs = (this.#note.notBefore ?? 0) - Date.now();
        if (askedMs > 1 && askedMs <= BACKOFF.mostAskedMs) {
          return this.#backOff(`it asked for a pause until ${iso(Date.now() + askedMs)}`, askedMs);
        }
        const answer = await this.#post(otlpRequest(this.#signal, this.#inFlight));
        const why = answer.status ? `HTTP ${answer.status} ${answer.said}`.trim() : answer.said;
        if (RETRY_STATUSES.includes(answer.status)) {
          const waitMs = retryAfterMs(answer.headers["retry-after"]);
          if (waitMs > 0) this.#saveNote({ notBefore: Date.now() + waitMs });
          return this.#backOff(why, waitMs);
        }
        this.#actOn(this.#inFlight.splice(0), answer, why);
      }
    } catch (error) {
      // After a reset, a timeout or a busy file the next try may work. After a bad name or certificate, not soon.
      const unreachable = !/^(undefined|ECONNRESET|EPIPE|ETIMEDOUT|EBUSY|EPERM)$/.test(`${codeOf(error)}`);
      this.#backOff(messageOf(error), 0, unreachable);
    }
  }

  /** Tries once more after a 401 if the headers may be new by then, and in the other encoding if none was set. */
  async #post(body: Buffer): Promise<Answer> {
    const { headers, protocol } = this.#destination;
    const protobuf = protocol ? protocol === "http/protobuf" : this.#note.protobuf === true;
    let answer = await this.#transport.post(body, protobuf);
    if (answer.status === 401 && typeof headers === "function") answer = await this.#transport.post(body, protobuf);
    if (protocol || ![400, 415].includes(answer.status) || performance.now() < this.#probeAt) return answer;
    // Unless the receiver has said that the encoding is at fault, a failed try tells less than the first answer.
    const isEncoding = answer.status === 415 || /protobuf/i.test(answer.said);
    const other = await this.#transport
      .post(body, !protobuf)
      .catch((error: unknown) => (isEncoding ? Promise.reject(error) : answer));
    const mayWork = other.taken || [413, ...RETRY_STATUSES].includes(other.status);
    if (other.taken) this.#saveNote({ protobuf: !protobuf });
    if (!mayWork) this.#probeAt = performance.now() + MINUTE;
    return mayWork || (isEncoding && other.status !== 415) ? other : answer;
  }

  /** Acts on a final answer. */
  #actOn(batches: Batch[], { status, taken, said, rejected }: Answer, why: string): void {
    this.#answeredAt = performance.now();
    this.#retry = { failures: 0, at: 0, notBefore: 0, unreachable: false };
    if (status === 413 && this.outbox.split(batches)) return;
    const count = sum(batches.map((batch) => batch.count));
    if (!taken) {
      const isUnwanted = status === 404 || status === 405 || /unsupported path/.test(said);
      const advice = isUnwanted ? `; if it takes no ${this.#signal}, set ${this.#destination.offSwitch}=none` : "";
      this.#saveNote({ refusal: this.#presentable(why) + advice, offered: false });
      const lost = sum(batches.map((batch) => (this.outbox.setAside(batch) ? 0 : batch.count)));
      this.#refused.count += count;
      this.#refused.reported += lost;
      if (lost > 0) this.#drop(lost, why + advice);
      return;
    }
    const lost = Math.min(Math.max(rejected, 0), count);
    for (const batch of batches) this.outbox.finish(batch);
    this.#state.sent += count - lost;
    if (lost || said) this.#drop(lost, `partial success: ${said || "no reason"}`);
    else this.#reported = "";
    if (this.#note.offered !== false) return;
    this.#saveNote({ offered: true });
    this.outbox.offerAgain(true);
  }

  #backOff(why: string, askedMs: number, unreachable = false): void {
    const now = performance.now();
    const failures = this.#retry.failures + 1;
    const backoffMs = Math.min(BACKOFF.firstMs * 2 ** (failures - 1), BACKOFF.mostMs) * (0.5 + Math.random() / 2);
    this.#retry = { failures, at: now + Math.max(backoffMs, askedMs), notBefore: now + askedMs, unreachable };
    for (const batch of this.#inFlight.splice(0).reverse()) this.outbox.putBack(batch, why.startsWith("no answer"));
    this.#report("export", this.#presentable(why), `${this.#signal} wait for ${this.#state.endpoint}`);
  }

  #saveNote(change: Note): void {
    this.#note = {
      ...this.#note,
      ...readNote(this.#notePath),
      ...change,
      endpoint: this.#presentable(`${this.#state.endpoint}`),
    };
    // A root that cannot be written has been reported by the log.
    attempt(() => replaceFile(this.#notePath, JSON.stringify(this.#note)));
  }

  /** One line for all the refusals of a round of sending. */
  #reportRefusals(): void {
    const count = this.#refused.count - this.#refused.reported;
    this.#refused.reported = this.#refused.count;
    const what = `${this.#state.endpoint} refused ${count} of the ${this.#signal}, which \`send\` offers again`;
    if (count > 0) this.#report("export refused", this.#note.refusal ?? "", what);
  }

  #drop(count: number, why: string): void {
    this.#state.dropped += count;
    this.#report(
      "export dropped",
      this.#presentable(why),
      `dropped ${count} of the ${this.#signal} for ${this.#state.endpoint}`,
    );
  }

  #presentable(text: string): string {
    return printable(new Sanitiser(this.#core.redactor).text(this.#transport.conceal(text), 300).replace(/\s+/g, " "));
  }

  /** The same trouble is reported once, until a request succeeds. Ports, times and ids make it no other. */
  #report(kind: string, reason: string, what: string): void {
    const trouble = reason.replace(/[\da-f-]{4,}/g, "");
    this.#state.lastError = reason;
    if (this.#reported !== trouble) this.#core.failures.report(`${kind} ${this.#signal}`, `${what}: ${reason}`, kind);
    this.#reported = trouble;
  }
}

function exportOff(off: string | null): ExportStatus {
  return { endpoint: null, off, proxy: null, sent: 0, waiting: 0, refused: 0, dropped: 0, lastError: null };
}

/** The channels of one service. */
class Exporter {
  readonly channels: Channel[] = [];
  readonly #bySignal: Record<Signal, Channel | string>;
  readonly #settings: Settings;

  constructor(core: Core, exit: Exit, service: string) {
    let resource = "";
    this.#settings = core.settings;
    this.#bySignal = mapValues(SIGNALS, (signal) => {
      const destination = core.settings.destinations[signal];
      if (typeof destination === "string") return destination;
      resource ||= otlpResource(core, service);
      const channel = new Channel(signal, destination, resource, core, exit);
      this.channels.push(channel);
      return channel;
    });
  }

  /** Takes any record but a metric. */
  add(record: TelemetryRecord, flags?: number): void {
    const { general, keepsLogsLocal } = this.#settings;
    // A failed or slow span is kept though it was not sampled. Under these samplers it is kept in the log alone.
    const isOff =
      general.sampler === "always_off" || (general.sampler.endsWith("off") && !((record.flags ?? 0) & SAMPLED));
    if (record.type !== "span") this.outbox("logs")?.add(otlpLog(record, flags));
    else if (!isOff) this.outbox("traces")?.add(otlpSpan(record, !keepsLogsLocal));
  }

  addPoints(points: TelemetryRecord[], delta: boolean): void {
    for (let i = 0; i < points.length; i += POINTS_PER_ITEM) {
      this.outbox("metrics")?.add(otlpMetric(points.slice(i, i + POINTS_PER_ITEM), delta));
    }
  }

  async drain(limitMs: number, patienceMs: number): Promise<boolean> {
    const deadline = performance.now() + limitMs;
    return (await Promise.all(this.channels.map((channel) => channel.drain(deadline, patienceMs)))).every(Boolean);
  }

  status(): Record<Signal, ExportStatus> {
    return mapValues(SIGNALS, (signal) => {
      const channel = this.#bySignal[signal];
      if (this.#settings.disabled && !this.#settings.lockedOff) return exportOff("option disabled is set");
      return typeof channel === "string" ? exportOff(channel) : channel.status();
    });
  }

  close(): void {
    for (const channel of this.channels) channel.close();
  }

  outbox(signal: Signal): Outbox | undefined {
    const channel = this.#bySignal[signal];
    return typeof channel === "string" ? undefined : channel.outbox;
  }
}

// ── Engine ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// One instance's parts, wired together, and when they write and send: at the end of a turn, on flush, and at exit.

class Engine implements Core {
  readonly settings: Settings;
  readonly failures: Failures;
  readonly redactor: Redactor;
  readonly retention: Retention;
  readonly tracer: Tracer;
  readonly meter: Meter;
  readonly writer: LogWriter;
  readonly exporter: Exporter;
  readonly exit: Exit;
  /** Told when the instance is switched on or off, and when it is shut down. */
  readonly onSwitch = new Set<() => void>();
  closed = false;
  readonly #inWorker = isWorker();
  /** Reports the bad settings of an instance that began switched off. */
  #checkSettings: () => unknown = noop;
  #flushFailed = false;
  #immediate: ReturnType<typeof setImmediate> | undefined;
  #shutdown: Promise<void> | undefined;

  constructor(options: TelemetryOptions) {
    this.failures = new Failures(options.onError);
    this.settings = readSettings(options, this.failures);
    if (this.settings.disabled)
      this.#checkSettings = () => readSettings({ ...options, disabled: false }, this.failures);
    this.redactor = new Redactor(options.redact, this.settings.env, this.failures);
    const { general } = this.settings;
    general.serviceName = new Sanitiser(this.redactor).text(general.serviceName, LIMITS.name);
    this.retention = new Retention(this.settings, this.failures);
    this.writer = new LogWriter(this);
    this.exit = new Exit(general.exitTimeoutMs, {
      endSpans: () => this.tracer.interrupt(),
      write: (observe) => this.#collectAndWrite(observe),
      send: (limitMs) => this.exporter.drain(limitMs, limitMs),
      close: () => this.#close(),
    });
    this.exporter = new Exporter(this, this.exit, general.serviceName);
    this.tracer = new Tracer(this);
    this.meter = new Meter(this, (lines, points, now, delta) => {
      for (const line of lines) this.#store(line, now);
      for (const point of points) stamp(point, now);
      this.exporter.addPoints(points, delta);
      if (lines.length + points.length > 0) this.#writeSoon();
    });
  }

  record(event: TelemetryEvent, scope: Scope, context?: TraceContext): void {
    if (this.settings.disabled) return;
    try {
      this.emit(eventRecord(event, scope, this.redactor), context ?? this.tracer.context());
    } catch (error) {
      this.failures.drop("event", `dropped an event: ${messageOf(error)}`);
    }
  }

  log(level: LogLevel, args: unknown[], scope: Scope, context?: TraceContext): void {
    if (this.settings.disabled || SEVERITY[level] < SEVERITY[this.settings.general.logLevel]) return;
    try {
      const record = logRecord(level, args, scope, this.redactor);
      const span = this.tracer.active();
      this.emit(record, context ?? this.tracer.context());
      if (span?.context.spanId === record.spanId)
        span?.addEvent(record.message || level, { "log.level": level, ...record.metadata });
    } catch (error) {
      this.failures.drop("log", `dropped a log record: ${messageOf(error)}`);
    }
  }

  emit(record: TelemetryRecord, context?: TraceContext): void {
    if (this.settings.disabled) return;
    if (context) {
      record.traceId = context.traceId;
      record.spanId = context.spanId;
    }
    this.#store(record, Date.now(), context);
    const span = record.category === "agent" && this.exporter.outbox("traces") && agentSpan(record);
    if (span) this.tracer.follow(span.traceId ?? "", context, () => this.exporter.add(span));
    this.#writeSoon();
  }

  wake(): boolean {
    return !this.closed && !this.settings.disabled && this.exit.watch();
  }

  /** One write step: the outbox first, so that whatever reaches the log is also on its way. */
  write(): void {
    clearImmediate(this.#immediate);
    this.#immediate = undefined;
    const { written } = this.failures.counters;
    for (const channel of this.exporter.channels) channel.outbox.write();
    this.writer.write();
    if (this.writer.lost > 0 && !this.writer.failing) this.#recordDrops();
    if (!watching.has(this.exit)) return;
    for (const channel of this.exporter.channels) channel.schedule();
    if (this.failures.counters.written > written) this.writer.follower?.logHasGrown();
  }

  configure({ disabled, logLevel, ...others }: Pick<TelemetryOptions, "disabled" | "logLevel">): void {
    const { settings } = this;
    const level = levelOf(String(logLevel));
    if (level) settings.general.logLevel = level;
    if (disabled !== undefined && Boolean(disabled) !== settings.disabled && !settings.lockedOff) {
      // What was recorded until now is kept, and waits on disk.
      if (disabled) this.#pause();
      settings.disabled = Boolean(disabled);
      for (const channel of this.exporter.channels) channel.closed = settings.disabled || this.closed;
      this.#checkSettings();
      this.#checkSettings = noop;
      this.meter.start();
      for (const listener of this.onSwitch) listener();
    }
    if (logLevel !== undefined && !level) throw new TypeError(`logLevel must be one of ${LOG_LEVELS.join(", ")}`);
    const [unknown] = Object.keys(others);
    if (unknown !== undefined) throw new TypeError(`it takes disabled and logLevel, not ${unknown}`);
  }

  async flush(): Promise<boolean> {
    if (this.settings.disabled) return true;
    if (host.inBeforeExit) return this.exit.sendLast();
    const from = performance.now();
    if (this.exporter.channels.length > 0 && !this.wake()) {
      return Object.values(this.exporter.status()).every(({ waiting }) => waiting === 0);
    }
    // A loop that waits for a flush to succeed must not be fed new readings for ever.
    this.#collectAndWrite(!this.#flushFailed);
    this.writer.follower?.catchUp(false);
    const patienceMs = this.settings.general.exitTimeoutMs || SETTINGS.general.exitTimeoutMs.fallback;
    const done = await this.exporter.drain(Math.max(MAX_FLUSH_MS, patienceMs), patienceMs);
    this.#flushFailed = !done;
    if (done) return true;
    // Nor may such a loop keep the host's timers from running.
    await waitFor(undefined, 10);
    this.exit.noteHold(from);
    return false;
  }

  shutdown(): Promise<void> {
    this.#shutdown ??= (async (): Promise<void> => {
      this.tracer.interrupt();
      await this.flush();
      this.#close();
      for (const listener of this.onSwitch) listener();
      this.tracer.close();
    })();
    return this.#shutdown;
  }

  status(): RecorderStatus {
    const { general, disabled } = this.settings;
    this.write();
    const { directory } = this.writer;
    const found = disabled ? [] : listLogFiles(directory, this.failures);
    const files = found.map(({ name, path }) => ({ name, sizeBytes: sizeOf(path) }));
    const inForce = disabled ? undefined : this.retention.inForce();
    const limits = mapValues(LIMIT_NAMES, (name) => {
      const { value, service } = inForce?.[name] ?? { value: general[name], service: general.serviceName };
      return { value: value === NO_LIMIT ? null : value, service };
    });
    const sizeBytes = sum(files.map((file) => file.sizeBytes));
    return {
      version: VERSION,
      disabled,
      log: { directory, fileCount: files.length, sizeBytes, recentFiles: files.slice(-5).reverse() },
      export: this.exporter.status(),
      limits,
      counters: { ...this.failures.counters },
      lastError: this.failures.last,
      settings: {
        ...general,
        indexRetentionDays: this.settings.limits.indexRetentionDays ?? null,
        envPrefix: this.settings.prefix.slice(0, -1),
      },
    };
  }

  #collectAndWrite(observe: boolean): void {
    this.meter.collect(observe);
    this.write();
  }

  /** Writes what is left, and lets go of everything. A later record is written at once and holds nothing open. */
  #close(): void {
    if (this.closed) return;
    this.tracer.interrupt();
    this.#collectAndWrite(this.exit.rounds === 0 && !this.#shutdown);
    // The disk may have room again.
    if (this.writer.lost > 0) this.#recordDrops();
    this.writer.follower?.catchUp(true);
    this.closed = true;
    this.#pause();
  }

  /** Writes what waits, and lets go of every timer, listener, file and socket. */
  #pause(): void {
    this.#collectAndWrite(false);
    this.exit.unwatch();
    this.meter.stop();
    this.writer.follower?.close();
    this.writer.close();
    this.exporter.close();
  }

  /** Metric lines go to the log alone: their points are exported apart, as totals. */
  #store(record: TelemetryRecord, now: number, context?: TraceContext): void {
    stamp(record, now);
    record.service = this.settings.general.serviceName;
    const { day } = lastStamp;
    const line = encodeLine(record, this.redactor);
    if (record.type !== "metric") this.exporter.add(record, context?.flags);
    this.writer.add(line, day);
    this.failures.counters.recorded++;
  }

  #writeSoon(): void {
    this.exit.hasNews = true;
    if (this.writer.full) this.write();
    if (this.#immediate) return;
    if (!this.wake()) this.#release();
    else if (this.#inWorker) this.write();
    else this.#immediate = setImmediate(() => this.write());
  }

  #release(): void {
    this.write();
    this.writer.close();
    for (const channel of this.exporter.channels) channel.release();
  }

  /** Says in the log how many records are missing from it. */
  #recordDrops(): void {
    const count = this.writer.lost;
    this.writer.lost = 0;
    const event = { source: "system", category: "telemetry", name: "queue_drop", count, metadata: { dropped: count } };
    this.#store(eventRecord(event, {}, this.redactor), Date.now());
    this.write();
    this.writer.lost &&= count + 1;
  }
}

// ── Recorder ────────────────────────────────────────────────────────────────────────────────────────────────────────
// The API as closures over an engine and a scope, which is why methods work when detached.

function instruments(engine: () => Engine, scope: Scope): Pick<Recorder, MetricKind> {
  const instrument = (
    kind: MetricKind,
    name: string,
    options?: MetricOptions,
  ): [Counter["add"], Meter, Metric | undefined] => {
    const { meter } = engine();
    const metric = meter.metric(kind, name, options);
    return [(value, attributes) => meter.measure(metric, value, scope, attributes), meter, metric];
  };
  return {
    counter: (name, options) => ({ add: instrument("counter", name, options)[0] }),
    upDownCounter: (name, options) => ({ add: instrument("upDownCounter", name, options)[0] }),
    gauge(name: string, options?: MetricOptions): Gauge {
      const [set, meter, metric] = instrument("gauge", name, options);
      const observe: Gauge["observe"] = (read, attributes) => {
        if (!metric) return noop;
        const stop = meter.observe(() => set(read(), attributes));
        return () => {
          stop();
          attempt(() => metric.retire({ ...scope.metadata, ...attributes }));
        };
      };
      return { set, observe };
    },
    histogram(name: string, options?: MetricOptions): Histogram {
      const [record, , metric] = instrument("histogram", name, options);
      const time = <T>(fn: () => T, attributes?: Attributes): T => {
        if (!metric || engine().settings.disabled) return fn();
        let start = performance.now();
        const done: Done = (outcome, _, end = performance.now()) => {
          if (start)
            record(
              (end - start) / (metric.unit === "ms" ? 1 : 1000),
              attempt(() => ({ ...attributes, outcome })),
            );
          start = 0;
        };
        return watch(fn, done, (part) => part());
      };
      return { record, time };
    },
  };
}

function propagation(engine: () => Engine): Pick<Recorder, "extract" | "inject" | "injectEnv"> {
  const inject = <T extends object>(carrier: T, ...spellings: ((name: string) => string)[]): T => {
    const { tracer, failures, settings } = engine();
    const context = settings.propagates && tracer.context();
    if (context) for (const spell of spellings) failures.guard("inject", () => writeContext(carrier, context, spell));
    return carrier;
  };
  return {
    extract(carrier: object): TraceContext | undefined {
      const { prefix, env, propagates } = engine().settings;
      const isEnv = carrier === env || carrier === process.env;
      if (!propagates) return undefined;
      return attempt(() => readContext(carrier, prefix) ?? (isEnv ? undefined : readContext(carrier)));
    },
    inject: <T extends object>(headers = {} as T): T => inject(headers, (name) => name),
    injectEnv(given?: Env): Env {
      const { prefix, env } = engine().settings;
      const target = given && given !== process.env ? given : { ...(given ?? env) };
      // Under both names, since the child may be another program, which knows no prefix.
      return inject(target, ...[prefix, ""].map((start) => (name: string) => start + name.toUpperCase()));
    },
  };
}

/** The scope of a child. It is copied now, so that later changes to the caller's object do not show. */
function childScope({ failures, redactor }: Engine, outer: Scope, inner: Scope | undefined): Scope {
  const sanitiser = new Sanitiser(redactor);
  const narrow = (): Scope => ({ ...narrowScope(sanitiser, outer, inner ?? {}), metadata: sanitiser.finish() });
  return failures.guard("child", narrow) ?? outer;
}

function recorderOf(engine: () => Engine, scope: Scope): Recorder {
  const logAt = (level: LogLevel): Recorder["log"]["info"] => {
    return (...args) => engine().log(level, args, scope);
  };
  const agent = (name: string): ((given: object) => void) => {
    return (given) => {
      const core = engine();
      if (core.settings.disabled) return;
      core.failures.guard("agent", () => core.record(agentEvent(name, { ...given }, scope, core), scope));
    };
  };
  return {
    record: (event) => engine().record(event, scope),
    child: (inner) => recorderOf(engine, childScope(engine(), scope, inner)),
    log: mapValues(LOG_LEVELS, logAt),
    span<T>(name: string, second: SpanOptions | ((span: Span) => T), third?: (span: Span) => T): T {
      const [options, fn] = typeof second === "function" ? [undefined, second] : [second, third];
      if (typeof fn === "function") return engine().tracer.run(name, options, scope, fn);
      return engine().failures.drop("span", "span() needs a function; for a span that you end, use startSpan()") as T;
    },
    startSpan: (name, options) => engine().tracer.start(name, options, scope),
    withSpan<T>(span: Span, fn: (span: Span) => T): T {
      const { tracer } = engine();
      return tracer.within(span instanceof LiveSpan ? span : tracer.active(), () => fn(span));
    },
    activeSpan: () => engine().tracer.active(),
    ...propagation(engine),
    ...instruments(engine, scope),
    agent: {
      usage: agent("usage"),
      toolCall: agent("tool_call"),
      context: agent("context"),
      compaction: agent("compaction"),
    },
    configure: (changes) => engine().failures.guard("configure", () => engine().configure(changes)),
    status: () => engine().status(),
    flush: () => engine().flush(),
    shutdown: () => engine().shutdown(),
  };
}

/**
 * An instance that records, writes the log and sends, and no more. It touches nothing until it records.
 * @example const t = createRecorder({ serviceName: "my-script", stateRoot: "./state" });
 */
export function createRecorder(options?: TelemetryOptions): Recorder {
  const engine = new Engine(options ?? {});
  return recorderOf(() => engine, {});
}

// ══ Part 2: Bridges ═════════════════════════════════════════════════════════════════════════════════════════════════
// console, crashes, loggers, HTTP, @opentelemetry/api ─▶ the recorder. The file can be cut off above this banner.
//
// From here on, a constant is a literal or a call marked as pure. A bundler would keep any other, used or not.

import type { EventEmitter } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Writable } from "node:stream";

// ── Bridge API ──────────────────────────────────────────────────────────────────────────────────────────────────────
// What this part adds to an instance, and how a capture is put in place and taken away.

/** A capture runs once, however often it is called. It rests while the instance is switched off. */
export interface Bridges {
  /** Server spans, named by route. `app.use(middleware())`, or in Fastify `app.addHook("onRequest", middleware())`. */
  middleware(): Middleware;
  /** `fetch` in a client span, with trace headers. */
  fetch(input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** Gives spans to all requests of fetch and node:http, in and out, and returns the undo. */
  captureHttp(): () => void;
  /** Records what libraries trace through @opentelemetry/api, and returns the undo. Call it before they load. */
  captureOpenTelemetry(): () => void;
  /** A Tracer of @opentelemetry/api, for a library that takes one. It touches no global. Default name: none. */
  tracer(name?: string): OtelTracer;
  /** Records what `console` prints, and returns the undo. */
  captureConsole(): () => void;
  /** Records crashes and unhandled rejections, and returns the undo. */
  captureErrors(): () => void;
  /** A destination for JSON-line loggers: `pino(logStream())`. */
  logStream(): Writable;
}

export interface Middleware {
  /** Koa and Hono, whose `next` is a function. Its type is this wide for the sake of Fastify's overloads. */
  (context: object, next: object): Promise<void>;
  /** Express, Fastify and node:http. */
  (req: IncomingMessage | { raw: object }, res: ServerResponse | { raw: object }, next: () => void): void;
}

/** State that this part keeps for each instance, made when it is first asked for. */
function perEngine<T>(make: (engine: Engine) => T): (engine: Engine) => T {
  const states = new WeakMap<Engine, T>();
  return (engine) => {
    const state = states.get(engine) ?? make(engine);
    states.set(engine, state);
    return state;
  };
}

const capturesOf = /* @__PURE__ */ perEngine(() => new Map<string, { users: number; update: () => void }>());

/** Keeps a capture in place until each caller has undone it. It rests while the instance is off, unless it `stays`. */
function capture(engine: Engine, name: string, start: () => () => void, stays = false): () => void {
  const captures = capturesOf(engine);
  const state = captures.get(name) ?? { users: 0, update: noop };
  if (state.users++ === 0) {
    let stop: (() => void) | undefined;
    state.update = (): void => {
      const isOff = engine.closed || (stays ? engine.settings.lockedOff : engine.settings.disabled);
      stop = state.users > 0 && !isOff ? (stop ?? engine.failures.guard(name, start)) : void stop?.();
    };
    captures.set(name, state);
    engine.onSwitch.add(state.update);
    state.update();
  }
  let undone = false;
  return () => {
    if (!undone && --state.users === 0) engine.onSwitch.delete(state.update);
    undone = true;
    state.update();
  };
}

function undoAll(undos: (() => void)[]): () => void {
  return () => {
    for (const undo of undos) undo();
  };
}

// ── Console and loggers ─────────────────────────────────────────────────────────────────────────────────────────────
// Log records from the console, from crashes, and from loggers that write JSON lines.

const MAX_LOGGER_LINE = 1_048_576;

type WriteLog = (level: LogLevel, message: unknown, attributes?: unknown, context?: TraceContext) => void;

function captureConsole(write: WriteLog, { failures, redactor }: Core): () => void {
  let busy = false;
  const record = (level: LogLevel, args: unknown[]): void => {
    const sanitiser = new Sanitiser(redactor);
    const error = args.find(isError);
    const parts = args.map((arg) => (isError(arg) ? String(arg) : isObject(arg) ? sanitiser.value(arg) : arg));
    write(level, util.format(...parts), {
      ...sanitiser.finish(),
      ...(error && exceptionOf(error, redactor)),
    });
  };
  const undos = ["log", "trace", "debug", "info", "warn", "error"].map((method) => {
    const level = method === "log" ? "info" : (method as LogLevel);
    return wrapMethod(console, method, (args, call) => {
      if (busy || failures.reporting) return call();
      busy = true;
      try {
        failures.guard("log", () => record(level, args));
        return call();
      } finally {
        busy = false;
      }
    });
  });
  return undoAll(undos);
}

/** A listener for either event would keep the process from dying, so this only watches them being emitted. */
function captureErrors(write: WriteLog, { redactor }: Core): () => void {
  /** Rejections that Node may yet raise as exceptions. Reading their stack before that would change what it prints. */
  const unhandled: unknown[] = [];
  const record = (level: LogLevel, error: unknown, origin: string): void => {
    const exception = attempt(() => exceptionOf(error, redactor));
    write(level, isError(error) ? error : exception?.["exception.message"], { ...exception, origin });
  };
  const monitor = (error: unknown, origin: string): void => {
    const thrown = origin === "unhandledRejection" && unhandled.length > 0 ? unhandled.pop() : error;
    record(process.listenerCount("uncaughtException") > 0 ? "error" : "fatal", thrown, origin);
  };
  const undo = wrapMethod(process, "emit", ([event, reason], call) => {
    if (event !== "unhandledRejection") return call();
    if (process.listenerCount(event) > 0) record("error", reason, event);
    else if (unhandled.push(reason))
      queueMicrotask(() => unhandled.length > 0 && record("error", unhandled.shift(), event));
    return call();
  });
  process.on("uncaughtExceptionMonitor", monitor);
  return () => {
    undo();
    process.off("uncaughtExceptionMonitor", monitor);
  };
}

/** Records one line as pino, bunyan or winston writes it. Any other line is a plain message. */
function writeLoggerLine(line: string, write: WriteLog): void {
  const entry: unknown = attempt(() => JSON.parse(line));
  if (!isObject(entry) || Array.isArray(entry)) {
    if (line.trim()) write("info", line.trimEnd());
    return;
  }
  const { level, msg, message, trace_id, span_id, traceId = trace_id, spanId = span_id, ...attributes } = entry;
  for (const key of ["time", "pid", "hostname", "v", "trace_flags"]) delete attributes[key];
  const { err } = attributes;
  if (isObject(err) && typeof err.stack === "string") {
    const { type, message, stack, ...rest } = err;
    attributes.err = Object.keys(rest).length > 0 ? rest : undefined;
    Object.assign(attributes, { "exception.type": type, "exception.message": message, "exception.stacktrace": stack });
  }
  if (typeof attributes.stack === "string") {
    const [, type, said] = /^([\w$]+): (.*)/.exec(attributes.stack) ?? [];
    Object.assign(attributes, {
      "exception.type": type,
      "exception.message": said,
      "exception.stacktrace": attributes.stack,
      stack: undefined,
    });
  }
  if (msg !== undefined) attributes.message = message;
  const named =
    typeof level === "number"
      ? LOG_LEVELS[Math.max(0, Math.min(5, Math.floor(level / 10) - 1))]
      : (levelOf(String(level)) ?? LOG_LEVELS.find((name) => String(level).toLowerCase().startsWith(name)));
  const context = contextOf({ traceId, spanId });
  write(named ?? "info", msg ?? message, context ? attributes : { ...attributes, traceId, spanId }, context);
}

function logStream(write: WriteLog, failures: Failures): Writable {
  const decoder = new TextDecoder();
  const record = (line: string): void => failures.guard("log", () => writeLoggerLine(line, write));
  let partial = "";
  return new (process.getBuiltinModule("node:stream").Writable)({
    write(chunk: Buffer, _encoding: string, done: () => void): void {
      const lines = (partial + decoder.decode(chunk, { stream: true })).split("\n");
      partial = (lines.pop() ?? "").slice(0, MAX_LOGGER_LINE);
      lines.forEach(record);
      done();
    },
    final(done: () => void): void {
      record(partial);
      done();
    },
  });
}

// ── HTTP spans ──────────────────────────────────────────────────────────────────────────────────────────────────────
// One request as a span and a duration, on either side, with OpenTelemetry's stable HTTP names.

const HTTP_METHODS = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "QUERY"];

/** An instance, and the scope of the view that traces. */
type View = { engine: Engine; scope: Scope };

/** What went wrong underneath: fetch calls every failure a TypeError. */
function causeOf(error: unknown): string {
  const code = [isError(error) && codeOf(error.cause), codeOf(error)].find((code) => typeof code === "string");
  return code ?? (isError(error) ? error.name : "_OTHER");
}

class HttpSpan {
  readonly span: LiveSpan;
  /** The route's template, which a framework knows only later. */
  route: () => unknown = noop;
  /** What a handler threw. It counts if the answer is a 5xx, or is never finished. */
  thrown: unknown;
  /** True once a middleware has taken it up. */
  isRouted = false;
  #status: number | null = null;
  readonly #view: View;
  readonly #kind: "client" | "server";
  readonly #name: string;
  readonly #startedAt = performance.now();
  /** The attributes that have few values, and so also name a series of the duration. */
  readonly #series: Dictionary;

  /** A server's `parent` is never the active span: its connection may have begun under another request's. */
  constructor(
    view: View,
    kind: "client" | "server",
    given: string,
    url: URL | undefined,
    parent?: TraceContext | null,
  ) {
    // An unknown method is the sender's to choose, so it names no span and makes no series.
    const method = HTTP_METHODS.find((known) => known === given.toUpperCase());
    const port = url?.host ? Number(url.port) || (url.protocol === "https:" ? 443 : 80) : undefined;
    const server = { "server.address": url?.hostname.replace(/^\[|\]$/g, "") || undefined, "server.port": port };
    const own = kind === "client" ? server : { "url.scheme": url?.protocol.slice(0, -1) };
    this.#view = view;
    this.#kind = kind;
    this.#name = method ?? "HTTP";
    this.#series = { "http.request.method": method ?? "_OTHER", ...own };
    const attributes = {
      ...this.#series,
      ...server,
      "http.request.method_original": method === given ? undefined : given,
      "url.full": kind === "client" && url?.host ? url.href : undefined,
    };
    this.span = view.engine.tracer.start(this.#name, { kind, parent, attributes }, view.scope);
  }

  /** Noted at once, since a body that nobody reads may keep the span open until the exit. */
  setStatusCode(status: number | null): void {
    this.#status = status;
    this.span.setAttribute("http.response.status_code", status ?? undefined).change(({ record }) => {
      record.status = status;
    });
  }

  /** Trace headers for a request that goes out, as a plain object. */
  headers(): Record<string, string> {
    const headers = {};
    const { context } = this.span;
    if (context !== NO_CONTEXT && this.#view.engine.settings.propagates) writeContext(headers, context, (name) => name);
    return headers;
  }

  /** `error` is why the exchange broke off, if it did. */
  end(outcome: Outcome = "ok", error?: unknown): void {
    const { span, thrown } = this;
    const status = this.#status;
    const { engine, scope } = this.#view;
    const series = this.#series;
    span.change(({ record, sanitiser }) => {
      record.route = sanitiser.field(this.route(), LIMITS.route);
      if (record.route) span.setName(`${this.#name} ${record.route}`);
      const isBad = (status ?? 0) >= (this.#kind === "client" ? 400 : 500);
      const cause =
        thrown !== undefined && (isBad || outcome !== "ok") ? thrown : outcome === "error" ? error : undefined;
      if (cause !== undefined) span.fail("error", cause);
      else if (isBad) span.setStatus("error");
      else if (outcome !== "ok") span.fail(outcome, error);
      if (record.outcome === "error") series["error.type"] = cause === undefined ? String(status) : causeOf(cause);
      span
        .setAttributes(
          Object.assign(series, {
            "http.route": record.route ?? undefined,
            "http.response.status_code": status ?? undefined,
          }),
        )
        .end();
      const description = `Duration of HTTP ${this.#kind} requests.`;
      const duration = engine.meter.metric("histogram", `http.${this.#kind}.request.duration`, { description });
      engine.meter.measure(duration, (performance.now() - this.#startedAt) / 1000, scope, series);
    });
  }
}

/** For each instance, the span of each request, so that its ways of tracing make one span between them. */
const httpSpansOf = /* @__PURE__ */ perEngine(() => new WeakMap<object, HttpSpan>());

/** Subscribes to Node's diagnostics channels, and returns the undo. A subscriber that threw would end the process. */
function subscribe<Message>(failures: Failures, listeners: Record<string, (message: Message) => unknown>): () => void {
  const undos = Object.entries(listeners).map(([name, listener]) => {
    const channel = process.getBuiltinModule("node:diagnostics_channel").channel(name);
    const guarded = (message: unknown): unknown => failures.guard("http", () => listener(message as Message));
    channel.subscribe(guarded);
    return () => channel.unsubscribe(guarded);
  });
  return undoAll(undos);
}

// ── HTTP servers ────────────────────────────────────────────────────────────────────────────────────────────────────
// Server spans for node:http, and what Express, Fastify, Koa and Hono know of a request's route and errors.

/** What Express adds to a request. */
type RoutedRequest = IncomingMessage &
  Optional<{ originalUrl: string; baseUrl: string; route: { path?: unknown }; params: Dictionary; body: unknown }>;

/** What Koa or Hono gives a middleware. Hono's `req` is its own, with the web Request in `raw`. */
type FrameworkContext = {
  req: Dictionary;
  res: Dictionary;
  error?: unknown;
  env?: Dictionary;
  _matchedRoute?: unknown;
};

/**
 * Returns a reader of the route's template. Express knows a router's mount point only as the raw path, and forgets it
 * after an error. So the template is noted as the route matches, with the mount's parameters named again.
 */
function trackRoute(req: RoutedRequest): () => string | undefined {
  const names = new Map<string, string>();
  let { params, route } = req;
  let template: string | undefined;
  const unmatch = (part: string): string => {
    const text = percentDecoded(part);
    // A parameter may be a part of a segment, as in /@:user.
    const ends = (value: string): boolean => text.endsWith(value) && /(^|\W)$/.test(text.slice(0, -value.length));
    const [value] = [...names.keys()].filter(ends).sort((a, b) => b.length - a.length);
    return value ? text.slice(0, -value.length) + names.get(value) : part;
  };
  const note = (): void => {
    route = req.route;
    const mount = (req.baseUrl ?? "").replace(/[^/]+/g, unmatch);
    if (route?.path !== undefined) template = `${mount}${mount && route.path === "/" ? "" : route.path}`;
  };
  const set = (matched: Dictionary | undefined): void => {
    params = matched;
    if (req.route !== route) note();
    for (const [name, value] of Object.entries(matched ?? {})) {
      for (const part of [value].flat()) names.set(String(part), `:${name}`);
    }
  };
  set(params);
  note();
  if (req.originalUrl)
    Object.defineProperty(req, "params", { get: () => params, set, configurable: true, enumerable: true });
  return () => {
    if (req.route !== route) note();
    return template;
  };
}

/** Hono 4 has the matched routes as a property, and Hono 5 under a symbol. A middleware's wildcard is no route. */
function honoRoute(req: Dictionary): unknown {
  type Route = { method: string; path: string };
  const hidden = Object.getOwnPropertySymbols(Object.getPrototypeOf(req)).map((key) => Reflect.get(req, key));
  const matched =
    (req.matchedRoutes as Route[]) ?? hidden.find(Array.isArray)?.[0].map((match: Route[][]) => match[0]?.[1]);
  const routes: Route[] = matched ?? [];
  return (routes.find(({ method }) => method !== "ALL") ?? routes.find(({ path }) => !path.endsWith("*")))?.path;
}

function startServing(view: View, method: string, origin: string, target: string, headers: object): HttpSpan {
  const { tracer, settings } = view.engine;
  const parent = (settings.propagates ? readContext(headers) : undefined) ?? tracer.inherited ?? null;
  const url = attempt(() => new URL(origin)) ?? new URL(`${origin.split(":")[0]}://unknown`);
  const served = new HttpSpan(view, "server", method, url, parent);
  const [, pathname, query] = /^([^?]*)(\?.+)?/s.exec(target) ?? [];
  served.span.setAttributes({
    "url.path": pathname,
    // With its question mark, so that the rule for queries knows its first parameter.
    "url.query": query && new Sanitiser(view.engine.redactor).text(query).slice(1),
    "user_agent.original": readField(headers, "user-agent") || undefined,
  });
  return served;
}

/** The span of a request to node:http or node:http2. It is begun by whichever asks first. */
function serverSpan(view: View, req: RoutedRequest, res: ServerResponse): HttpSpan {
  const spans = httpSpansOf(view.engine);
  const known = spans.get(req);
  if (known) return known;
  const origin = `${"encrypted" in req.socket ? "https" : "http"}://${req.headers.host ?? req.headers[":authority"] ?? ""}`;
  const served = startServing(view, req.method ?? "GET", origin, req.originalUrl ?? req.url ?? "", req.headers);
  const finish = (complete: boolean): void => {
    served.setStatusCode(res.headersSent ? res.statusCode : null);
    served.end(complete ? "ok" : "interrupted", "the client hung up");
  };
  res.once("finish", () => finish(true)).once("close", () => finish(res.writableEnded));
  // A request's events come from its connection, which knows nothing of the request's span.
  for (const emitter of [req, res])
    wrapMethod(emitter, "emit", (_, call) => view.engine.tracer.within(served.span, call));
  served.route = () => req.route?.path;
  spans.set(req, served);
  return served;
}

/** The headers by which a client can find the trace of its request. */
function answerHeaders({ span }: HttpSpan, headers: object, { settings }: Engine): [string, string][] {
  const sent = readField(headers, "x-request-id");
  const requestId = /^[\w.:/+=@-]{1,128}$/.test(sent) ? sent : randomUUID();
  span.setAttribute("http.request.id", requestId);
  const timing: [string, string][] = settings.propagates
    ? [["server-timing", `traceparent;desc="${formatTraceparent(span.context)}"`]]
    : [];
  return settings.disabled ? [] : [["x-request-id", requestId], ...timing];
}

/** Koa clears all headers before it answers with an error, which is when a client needs these two most. */
function keepAnswerHeaders(res: ServerResponse): void {
  const kept = Object.entries(res.getHeaders()).filter(([name]) => name === "x-request-id" || name === "server-timing");
  wrapMethod(res, "writeHead", (_, call) => {
    for (const [name, value = ""] of kept) if (!res.headersSent && !res.hasHeader(name)) res.setHeader(name, value);
    return call();
  });
}

function middleware(view: View): Middleware {
  const { engine } = view;
  const { tracer, failures } = engine;
  type Failure = { req?: object; request?: { raw: object }; error: unknown };
  const noteError = ({ req, request, error }: Failure): void => {
    const served = httpSpansOf(engine).get(req ?? request?.raw ?? {});
    if (served) served.thrown ??= error;
  };
  // These two frameworks tell a middleware nothing of a later handler's error.
  const channels = {
    "tracing:express.router.request:error": noteError,
    "tracing:fastify.request.handler:error": noteError,
  };
  capture(engine, "middleware", () => subscribe(failures, channels));

  const begin = (req: RoutedRequest, res: ServerResponse, route?: () => unknown): HttpSpan | undefined => {
    return failures.guard("middleware", () => {
      const served = serverSpan(view, req, res);
      // An app and an app within it may both have the middleware.
      if (served.isRouted) return served;
      served.isRouted = true;
      served.route = route ?? trackRoute(req);
      for (const [name, value] of res.headersSent ? [] : answerHeaders(served, req.headers, engine)) {
        res.setHeader(name, [(name === "server-timing" && res.getHeader(name)) || [], value].flat().join(", "));
      }
      return served;
    });
  };
  /** Hono on any runtime. With no response to watch, the span ends with the handler. */
  const beginWeb = ({ method, url, headers }: Request): HttpSpan => {
    const { origin, pathname, search } = new URL(url);
    return startServing(view, method, origin, pathname + search, headers);
  };
  const around = async (context: FrameworkContext, next: () => unknown): Promise<void> => {
    const web = context.req.raw as Request | undefined;
    const [req, res] = (web ? [context.env?.incoming, context.env?.outgoing] : [context.req, context.res]) as [
      RoutedRequest?,
      ServerResponse?,
    ];
    const route = (): unknown => (web ? attempt(() => honoRoute(context.req)) : context._matchedRoute?.toString());
    const served =
      req && res
        ? begin(req, res, route)
        : failures.guard("middleware", () => web && Object.assign(beginWeb(web), { route }));
    if (!served) return void (await next());
    try {
      await tracer.within(served.span, next);
      served.thrown ??= web && context.error;
    } catch (error) {
      served.thrown ??= error;
      if (res) failures.guard("middleware", () => keepAnswerHeaders(res));
      else served.end("error", error);
      throw error;
    }
    if (res || !web) return;
    const answer = context.res as object as Response;
    // The headers of a response that came from fetch cannot be changed.
    for (const [name, value] of answerHeaders(served, web.headers, engine))
      attempt(() => answer.headers.append(name, value));
    served.setStatusCode(answer.status);
    served.end();
  };
  return ((first: Dictionary, second: Dictionary | (() => unknown), next?: () => unknown): unknown => {
    if (typeof second === "function") return around(first as FrameworkContext, second);
    // Fastify wraps Node's request and response.
    const route = first.raw ? (): unknown => (first.routeOptions as Dictionary | undefined)?.url : undefined;
    const served = begin((first.raw ?? first) as RoutedRequest, (second.raw ?? second) as ServerResponse, route);
    const result = tracer.within(served?.span, () => next?.());
    return route ? undefined : result;
  }) as Middleware;
}

// ── HTTP clients ────────────────────────────────────────────────────────────────────────────────────────────────────
// Client spans for fetch and node:http, from what they publish on Node's diagnostics channels. A span covers the body.

/** A request of undici, which is Node's fetch. `headers` has names and values in turn. */
type UndiciRequest = {
  origin: unknown;
  path: string;
  method: string;
  headers: unknown;
  addHeader(name: string, value: string): void;
};
type UndiciMessage = { request: UndiciRequest; response: { statusCode: number }; error: unknown };
type NodeMessage<Req, Res> = { request: Req; response: Res; error: unknown };

/** A call of `fetch()`: its latest request until that is over, and whether fetch has answered. */
type FetchState = { end(error?: unknown): void } & Optional<{ request: object; answered: boolean; error: unknown }>;

const fetches = /* @__PURE__ */ new WeakMap<LiveSpan, FetchState>();

/** Leaves the last of each trace header. OpenTelemetry's instrumentation adds its own without looking. */
function dropRepeatedContext({ headers }: UndiciRequest): void {
  if (!Array.isArray(headers)) return;
  for (let i = headers.length - 4; i >= 0; i -= 2) {
    const name = String(headers[i]).toLowerCase();
    const isRepeated = headers.some((other, j) => j > i && j % 2 === 0 && String(other).toLowerCase() === name);
    if (isRepeated && /^trace(parent|state)$/.test(name)) headers.splice(i, 2);
  }
}

function keepOneContext(request: UndiciRequest): void {
  dropRepeatedContext(request);
  wrapMethod(request, "addHeader", (_, call) => {
    const result = call();
    dropRepeatedContext(request);
    return result;
  });
}

/** Follows the bodies of `fetch()`, without touching them. */
function followFetches(engine: Engine): () => void {
  const spans = new WeakMap<object, LiveSpan>();
  const finish = ({ request, error }: UndiciMessage): void => {
    const state = fetches.get(spans.get(request) as LiveSpan);
    if (state?.request !== request) return;
    Object.assign(state, { request: undefined, error });
    if (state.answered) state.end(error);
  };
  const begin = ({ request }: UndiciMessage): void => {
    const span = engine.tracer.active();
    const state = span && fetches.get(span);
    if (!state) return;
    // After a redirect, it is the next request that counts.
    Object.assign(state, { request, error: undefined });
    spans.set(request, span);
    keepOneContext(request);
  };
  return subscribe(engine.failures, {
    "undici:request:create": begin,
    "undici:request:trailers": finish,
    "undici:request:error": finish,
  });
}

/** A copy of `init` with these headers too. What cannot be copied is left for fetch to complain of. */
function withHeaders(
  input: unknown,
  init: RequestInit | undefined,
  added: Record<string, string>,
): RequestInit | undefined {
  const headers =
    added.traceparent && attempt(() => new Headers(init?.headers ?? (input instanceof Request ? input.headers : {})));
  if (!headers) return init;
  headers.delete("tracestate");
  for (const [name, value] of Object.entries(added)) headers.set(name, value);
  // A Request given as `init` keeps its fields in getters, which a spread would lose.
  return init instanceof Request ? new Request(init, { headers }) : { ...init, headers };
}

const builtinFetch = /* @__PURE__ */ Reflect.get(globalThis, "fetch");
/** True during the call of the global fetch. If a host has put ours in its place, that call comes back here. */
let fetching = false;

function callFetch(input: string | URL | Request, init: RequestInit | undefined): Promise<Response> {
  fetching = true;
  try {
    return fetch(input, init);
  } finally {
    fetching = false;
  }
}

async function tracedFetch(view: View, input: string | URL | Request, init?: RequestInit): Promise<Response> {
  if (fetching) return builtinFetch(input, init);
  const { engine } = view;
  const request = input instanceof Request ? input : undefined;
  const url = attempt(() => new URL(request?.url ?? String(input)));
  const call = new HttpSpan(view, "client", String(init?.method ?? request?.method ?? "GET"), url);
  const signal = init?.signal ?? request?.signal;
  const end = (error?: unknown): void => {
    // An abort may give any reason. A timeout is an error.
    const isAbort = signal?.aborted && !(isError(error) && error.name === "TimeoutError");
    call.end(error === undefined ? "ok" : isAbort ? "interrupted" : outcomeOf(error), error);
  };
  const state: FetchState = { end };
  fetches.set(call.span, state);
  capture(engine, "fetch", () => followFetches(engine));
  try {
    const response = await engine.tracer.within(call.span, () =>
      callFetch(input, withHeaders(input, init, call.headers())),
    );
    call.setStatusCode(response.status);
    state.answered = true;
    // The body has come already, or this fetch is not Node's and says nothing of it.
    if (!state.request) end(state.error);
    return response;
  } catch (error) {
    end(error ?? "failed");
    throw error;
  }
}

/** A traceparent that a request has already is left: it may be part of a signature. */
function captureHttp(view: View): () => void {
  const { tracer, failures } = view.engine;
  const calls = httpSpansOf(view.engine);
  const answered = new WeakSet<object>();
  const isExport = (agent: unknown): boolean => posting.now || String(agent).startsWith("telemetry.ts/");
  const fail = ({ request, error }: { request: object; error: unknown }): void =>
    calls.get(request)?.end(outcomeOf(error), error);
  const beginNode = ({ request }: { request: ClientRequest }): void => {
    if (calls.has(request) || isExport(request.getHeader("user-agent"))) return;
    // Through a proxy, the path is the whole URL.
    const address = request.path.startsWith("/")
      ? `${request.protocol}//${request.getHeader("host") ?? request.host}${request.path}`
      : request.path;
    const call = new HttpSpan(
      view,
      "client",
      request.method,
      attempt(() => new URL(address)),
    );
    calls.set(request, call);
    // With `Expect: 100-continue`, the headers have gone by now.
    if (!request.headersSent && !request.hasHeader("traceparent")) {
      for (const [name, value] of Object.entries(call.headers())) request.setHeader(name, value);
    }
    // The monitor sees an error without handling it.
    (request as EventEmitter).once(process.getBuiltinModule("node:events").errorMonitor, (error) =>
      fail({ request, error }),
    );
    request.once("close", () => answered.has(request) || call.end("interrupted", "the request was given up"));
  };
  return undoAll([
    subscribe<UndiciMessage>(failures, {
      "undici:request:create": ({ request }) => {
        if (fetches.has(tracer.active() as LiveSpan)) return;
        const call = new HttpSpan(
          view,
          "client",
          request.method,
          attempt(() => new URL(`${request.origin}${request.path}`)),
        );
        calls.set(request, call);
        const isTraced = /(^|[,\n])traceparent[,:]/i.test(String(request.headers));
        for (const [name, value] of isTraced ? [] : Object.entries(call.headers())) request.addHeader(name, value);
        keepOneContext(request);
      },
      "undici:request:headers": ({ request, response }) => calls.get(request)?.setStatusCode(response.statusCode),
      "undici:request:trailers": ({ request }) => calls.get(request)?.end(),
      "undici:request:error": fail,
    }),
    subscribe<NodeMessage<ClientRequest, IncomingMessage>>(failures, {
      "http.client.request.created": beginNode,
      // The first that Node before 22.12 tells of a request. It is too late for headers.
      "http.client.request.start": (message) => calls.has(message.request) || beginNode(message),
      "http.client.response.finish": ({ request, response }) => {
        const call = calls.get(request);
        answered.add(request);
        call?.setStatusCode(response.statusCode ?? null);
        const end = (): void => {
          if (response.complete || response.statusCode === 101) call?.end();
          else call?.end(response.errored ? "error" : "interrupted", response.errored ?? "the body was not read");
        };
        response.prependOnceListener("end", end).once("close", end);
        if (response.statusCode === 101) end();
      },
    }),
    subscribe<NodeMessage<IncomingMessage, ServerResponse>>(failures, {
      "http.server.request.start": ({ request, response }) => {
        tracer.enter(isExport(request.headers["user-agent"]) ? undefined : serverSpan(view, request, response).span);
      },
    }),
  ]);
}

// ── OpenTelemetry ───────────────────────────────────────────────────────────────────────────────────────────────────
// The tracing of @opentelemetry/api, without that package: its context, spans, tracer and propagator over ours.

/** What the API's types and ours have in common, so that a library takes our tracer as its own. */
export interface OtelTracer {
  startSpan(name: string, options?: object, context?: OtelContext): OtelSpan;
  startActiveSpan<T>(name: string, fn: (span: OtelSpan) => T): T;
  startActiveSpan<T>(name: string, options: object, fn: (span: OtelSpan) => T): T;
  startActiveSpan<F extends (span: never) => unknown>(
    name: string,
    ...rest: [F] | [object, F] | [object, OtelContext, F]
  ): ReturnType<F>;
}

interface OtelContext {
  getValue(key: symbol): unknown;
  setValue(key: symbol, value: unknown): OtelContext;
  deleteValue(key: symbol): OtelContext;
}

type OtelTraceState = {
  get(key: string): string | undefined;
  set(key: string, value: string): OtelTraceState;
  unset(key: string): OtelTraceState;
  serialize(): string;
};
type OtelSpanContext = {
  traceId: string;
  spanId: string;
  traceFlags: number;
  isRemote?: boolean;
  traceState?: OtelTraceState;
};
type OtelLink = { context: OtelSpanContext; attributes?: object };
type OtelOptions = Optional<{
  kind: number;
  attributes: Dictionary;
  links: OtelLink[];
  startTime: unknown;
  root: boolean;
}>;

const OTEL_GLOBAL = /* @__PURE__ */ Symbol.for("opentelemetry.js.api.1");
const OTEL_SPAN = /* @__PURE__ */ Symbol.for("OpenTelemetry Context Key SPAN");
const OTEL_SUPPRESSED = /* @__PURE__ */ Symbol.for("OpenTelemetry SDK Context Key SUPPRESS_TRACING");
/** Each copy of the API uses the global only if that is of its own minor version or a later one. */
const OTEL_VERSION = "1.999.0";

/** Marks a span that stands for the same model call as a span inside it, so that the call counts once. */
const REPEATS_KEY = "telemetry.repeats_inner_call";

/** The agent event that a span stands for. An `invoke_agent` span is none, since it repeats its calls' tokens. */
function genAiCallOf({
  name,
  metadata,
}: Pick<TelemetryRecord, "name" | "metadata">): "usage" | "tool_call" | undefined {
  // Before version 7, the AI SDK names no operation.
  const operation = metadata?.["gen_ai.operation.name"] ?? (metadata?.["ai.operationId"] && name);
  if (typeof operation !== "string") return undefined;
  if (/^(chat|text_completion|generate_content|embeddings|ai\.\w+\.do(Generate|Stream))$/.test(operation))
    return "usage";
  return /^(execute_tool|ai\.toolCall)$/.test(operation) ? "tool_call" : undefined;
}

function otelContext(values = new Map<symbol, unknown>()): OtelContext {
  return {
    getValue: (key) => values.get(key),
    setValue: (key, value) => otelContext(new Map(values).set(key, value)),
    deleteValue: (key) => otelContext(new Map(values).set(key, undefined)),
  };
}

function otelTraceState(text: string): OtelTraceState {
  const without = (key: string): string[] =>
    text.split(",").filter((member) => member && !member.startsWith(`${key}=`));
  return {
    get: (key) =>
      text
        .split(",")
        .find((member) => member.startsWith(`${key}=`))
        ?.slice(key.length + 1),
    set: (key, value) => otelTraceState([`${key}=${value}`, ...without(key)].join()),
    unset: (key) => otelTraceState(without(key).join()),
    serialize: () => text,
  };
}

function fromOtel({ traceId, spanId, traceFlags, traceState }: OtelSpanContext): TraceContext | undefined {
  return contextOf({ traceId, spanId, flags: traceFlags, traceState: traceState?.serialize() });
}

/** The API's times: a Date, seconds and nanoseconds, or milliseconds since 1970 or since the process began. */
function otelTime(time: unknown): Time | undefined {
  if (Array.isArray(time)) return attempt(() => BigInt(time[0]) * BigInt(1e9) + BigInt(Math.round(time[1])));
  return typeof time === "number" && time < performance.timeOrigin / 2 ? performance.timeOrigin + time : (time as Time);
}

/** One of our spans, as the API's. */
class OtelSpan {
  readonly #live: LiveSpan;
  readonly #isRemote: boolean;
  readonly #parent: OtelSpan | undefined;
  #holdsModelCall = false;

  constructor(live: LiveSpan, parent?: OtelSpan, isRemote = false) {
    this.#live = live;
    this.#parent = parent;
    this.#isRemote = isRemote;
  }

  /** Ours for any span of the API. Another provider's only passes its context on. */
  static liveOf(span: unknown): LiveSpan | undefined {
    if (span instanceof OtelSpan) return span.#live;
    const context = isObject(span) ? attempt(() => fromOtel((span as object as OtelSpan).spanContext())) : undefined;
    return context && new LiveSpan(context);
  }

  spanContext(): OtelSpanContext {
    const { traceId, spanId, flags, traceState } = this.#live.context;
    return {
      traceId,
      spanId,
      traceFlags: flags & SAMPLED,
      isRemote: this.#isRemote,
      ...(traceState && { traceState: otelTraceState(traceState) }),
    };
  }

  isRecording(): boolean {
    return !this.#live.ended;
  }

  setAttribute(key: string, value: unknown): this {
    return this.setAttributes({ [key]: value });
  }

  setAttributes(attributes: object): this {
    this.#live.setAttributes(attributes);
    return this;
  }

  /** The second argument may be a time, and then there are no attributes. */
  addEvent(name: string, attributes?: unknown, time?: unknown): this {
    const isTime = !isObject(attributes) || Array.isArray(attributes) || types.isDate(attributes);
    const nanos = toNanos(otelTime(isTime ? (attributes ?? time) : time));
    this.#live.change(({ record }) => {
      const count = record.events?.length ?? 0;
      this.#live.addEvent(name, isTime ? undefined : attributes);
      Object.assign((nanos && record.events?.[count]) || {}, { timeUnixNano: `${nanos}` });
    });
    return this;
  }

  addLink(link: OtelLink): this {
    return this.addLinks([link]);
  }

  addLinks(links: OtelLink[]): this {
    this.#live.change(({ record, sanitiser }) => {
      addLinks(
        record,
        sanitiser,
        links.map(({ context, attributes }) => ({ context: fromOtel(context) ?? NO_CONTEXT, attributes })),
      );
    });
    return this;
  }

  /** The API's codes are 0 for unset, 1 for ok and 2 for error. */
  setStatus(status: { code: number; message?: string }): this {
    if (status?.code) this.#live.setStatus(status.code === 2 ? "error" : "ok", status.message);
    return this;
  }

  updateName(name: string): this {
    this.#live.setName(name);
    return this;
  }

  recordException(error: unknown): void {
    this.#live.recordException(error);
  }

  end(time?: unknown): void {
    this.#live.change(({ record, sanitiser }) => {
      if (genAiCallOf({ name: record.name, metadata: sanitiser.finish() }) !== "usage") return;
      if (this.#holdsModelCall) this.setAttribute(REPEATS_KEY, true);
      for (let outer = this.#parent; outer; outer = outer.#parent) outer.#holdsModelCall = true;
    });
    this.#live.end(otelTime(time));
  }
}

/** One instance behind the API. Our tracer knows the active span; the rest of the API's context is kept here. */
class OtelBridge {
  readonly #engine: Engine;
  readonly #contexts = new AsyncLocalStorage<{ context: OtelContext; span: LiveSpan | undefined }>();
  readonly #unbind = new WeakMap<object, () => void>();
  readonly #spans = new WeakMap<LiveSpan, OtelSpan>();

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  active(): OtelContext {
    const { context = otelContext(), span } = this.#contexts.getStore() ?? {};
    const ours = this.#engine.tracer.active();
    const current = ours === span ? context : context.setValue(OTEL_SPAN, ours && this.#wrap(ours));
    return posting.now ? current.setValue(OTEL_SUPPRESSED, true) : current;
  }

  with<T>(context: OtelContext, fn: (...args: unknown[]) => T, self?: unknown, ...args: unknown[]): T {
    const span = OtelSpan.liveOf(context.getValue(OTEL_SPAN));
    return this.#contexts.run({ context, span }, () => this.#engine.tracer.within(span, () => fn.apply(self, args)));
  }

  /** A function or an emitter that always runs in this context. */
  bind(context: OtelContext, target: unknown): unknown {
    const bridge = this;
    function bound(this: unknown, ...args: unknown[]): unknown {
      return bridge.with(context, target as Method, this, ...args);
    }
    if (typeof target === "function") return Object.defineProperty(bound, "length", { value: target.length });
    if (!isObject(target) || typeof target.emit !== "function") return target;
    this.#unbind.get(target)?.();
    this.#unbind.set(
      target,
      wrapMethod(target, "emit", (_, call) => this.with(context, call)),
    );
    return target;
  }

  tracer(scope: Scope, library: string | undefined): OtelTracer {
    const startSpan = (name: string, given?: OtelOptions, within?: OtelContext): OtelSpan => {
      const [options, context] = [given ?? {}, within ?? this.active()];
      if (posting.now || context.getValue(OTEL_SUPPRESSED)) return new OtelSpan(new LiveSpan(NO_CONTEXT));
      const outer = context.getValue(OTEL_SPAN);
      // A library that uses the API's own context manager finds no span there unless we are the global provider.
      const isOurs = Reflect.get(globalThis, OTEL_GLOBAL)?.context === this;
      const parent = options.root
        ? null
        : (OtelSpan.liveOf(outer) ?? (isOurs ? (this.#engine.tracer.inherited ?? null) : undefined));
      const attributes = { "otel.scope.name": library || undefined, ...options.attributes };
      const ours = { kind: SPAN_KINDS[options.kind ?? 0], parent, attributes, startTime: otelTime(options.startTime) };
      const live = this.#engine.tracer.start(name, ours, scope);
      return this.#wrap(live, outer instanceof OtelSpan ? outer : undefined).addLinks(options.links ?? []);
    };
    const startActiveSpan = (name: string, ...rest: unknown[]): unknown => {
      const [options, within] = rest.slice(0, -1) as [OtelOptions?, OtelContext?];
      const context = within ?? this.active();
      const span = startSpan(name, options, context);
      return this.with(context.setValue(OTEL_SPAN, span), rest.at(-1) as Method, undefined, span);
    };
    return { startSpan, startActiveSpan } as OtelTracer;
  }

  /** Takes the API's global, unless an SDK has it, and returns the undo. */
  register(scope: Scope): () => void {
    const before: Dictionary | undefined = Reflect.get(globalThis, OTEL_GLOBAL);
    if (before?.trace || before?.context || before?.propagation) {
      this.#engine.failures.report("opentelemetry", "an OpenTelemetry SDK is registered already, and is left alone");
      return noop;
    }
    const trace = { getTracer: (name?: string) => this.tracer(scope, name) };
    const ours = { ...before, version: OTEL_VERSION, trace, context: this, propagation: this.#propagator() };
    Reflect.set(globalThis, OTEL_GLOBAL, ours);
    return () => {
      if (Reflect.get(globalThis, OTEL_GLOBAL) !== ours) return;
      if (before) Reflect.set(globalThis, OTEL_GLOBAL, before);
      else Reflect.deleteProperty(globalThis, OTEL_GLOBAL);
    };
  }

  /** The API calls these two on a context manager. */
  enable(): this {
    return this;
  }

  disable(): this {
    return this;
  }

  #wrap(live: LiveSpan, parent?: OtelSpan): OtelSpan {
    const span = this.#spans.get(live) ?? new OtelSpan(live, parent);
    this.#spans.set(live, span);
    return span;
  }

  #propagator(): object {
    const fields = this.#engine.settings.propagates ? ["traceparent", "tracestate"] : [];
    return {
      fields: () => [...fields],
      inject(
        context: OtelContext,
        carrier: unknown,
        setter: { set(carrier: unknown, key: string, value: string): void },
      ): void {
        const ids = OtelSpan.liveOf(context.getValue(OTEL_SPAN))?.context;
        if (!ids || ids === NO_CONTEXT || fields.length === 0 || context.getValue(OTEL_SUPPRESSED)) return;
        setter.set(carrier, "traceparent", formatTraceparent(ids));
        if (ids.traceState) setter.set(carrier, "tracestate", ids.traceState);
      },
      extract(
        context: OtelContext,
        carrier: unknown,
        getter: { get(carrier: unknown, key: string): unknown },
      ): OtelContext {
        const ids = readContext(mapValues(fields, (field) => getter.get(carrier, field)));
        return ids ? context.setValue(OTEL_SPAN, new OtelSpan(new LiveSpan(ids), undefined, true)) : context;
      },
    };
  }
}

const otelBridgeOf = /* @__PURE__ */ perEngine((engine) => new OtelBridge(engine));

// ── Bridges ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// This part's methods, as closures over an engine and a scope.

function bridgesOf(engine: () => Engine, scope: Scope): Bridges {
  const view = (): View => ({ engine: engine(), scope });
  const writeLog: WriteLog = (level, message, attributes, context) => {
    // A line's text is no format.
    const isText = typeof message === "string" && message.includes("%");
    engine().log(level, isText ? ["%s", message, attributes] : [message, attributes], scope, context);
  };
  return {
    middleware: () => middleware(view()),
    fetch: (input, init) => tracedFetch(view(), input, init),
    captureHttp: () => capture(engine(), "captureHttp", () => captureHttp(view())),
    // A tracer that a library takes while nothing is registered stays dead.
    captureOpenTelemetry: () =>
      capture(engine(), "captureOpenTelemetry", () => otelBridgeOf(engine()).register(scope), true),
    tracer: (name) => otelBridgeOf(engine()).tracer(scope, name),
    captureConsole: () => capture(engine(), "captureConsole", () => captureConsole(writeLog, engine())),
    captureErrors: () => capture(engine(), "captureErrors", () => captureErrors(writeLog, engine())),
    logStream: () => logStream(writeLog, engine().failures),
  };
}

// ══ Part 3: Reader ══════════════════════════════════════════════════════════════════════════════════════════════════
// log ─▶ SQLite index, query, summary, bundle, page, command line

// ── Reader API ──────────────────────────────────────────────────────────────────────────────────────────────────────
// What `telemetry` and `createTelemetry` give: all three parts.

/** Every method works when detached. Recording never throws; reading throws on a bad argument. */
export interface Telemetry extends Recorder, Bridges {
  /** A view of this instance that adds `scope` to all it records: `child({ metadata: { extensionId } })`. */
  child(scope: Scope): Telemetry;
  /** Stored records, newest first, by default 200: `query({ since: "15m", failed: true })`. */
  query(filter?: Filter): TelemetryRecord[];
  /** All of one trace, by start time. The first four or more digits of its id will do. */
  trace(traceId: string): TelemetryRecord[];
  /** Totals, percentiles, tokens and cost, by default of all that is stored. */
  summary(filter?: Filter): Summary;
  /** One read-only statement on the index: `sql("SELECT * FROM trace_stats WHERE cost > ?", 1)`. */
  sql(text: string, ...params: SqlValue[]): Record<string, SqlValue>[];
  /** Files, the index, counters, the state of each export, and the settings in force. */
  status(): Status;
  /** Applies retention and row caps now, and compacts the index. */
  maintain(): Maintenance;
  /** Writes one chronological, redacted JSONL file for a bug report, by default of all that is stored. */
  exportBundle(filter?: Filter): Bundle;
  /** Takes records out of the log and the index for good: `forget({ sessionId })`. It also works when switched off. */
  forget(filter: Omit<Filter, "limit"> | { all: true }): Forgotten;
  /** The page and its JSON API: `app.use("/telemetry", authenticate, routes())`. */
  routes(): (req: IncomingMessage, res: ServerResponse, next?: () => void) => void;
}

export type SqlValue = string | number | bigint | null | Uint8Array;

/** A record must match every field that is given. Default: all match. */
export type Filter = Optional<
  Record<"source" | "category" | "service" | "sessionId" | "runId", string> & {
    /** A record's name, or `category.name`. */
    name: string;
    /** A trace id, or its first four or more digits. */
    traceId: string;
    /** A word or a phrase to find, in any letter case, in names, messages and attribute values. */
    text: string;
    /** Logs at this level or above. */
    level: LogLevel;
    /** A Date, ISO text (UTC unless it says otherwise), "today", "yesterday", or an age such as "15m" or "7d". */
    since: Date | string;
    /** As `since`. */
    until: Date | string;
    /** Default: 200 for `query`, all for `exportBundle`. A summary always covers all. */
    limit: number;
    /** "event", "log", "span" or "metric". */
    type: TelemetryRecord["type"];
    /** True for the records that failed, false for the others. */
    failed: boolean;
    /** Records that took this long or longer. */
    minDurationMs: number;
    /** Attributes, also of a span's events, compared as text. `user.id` also finds `{ user: { id } }`. */
    metadata: Record<string, unknown>;
  }
>;

/** Nearest-rank percentiles; null where nothing was measured. */
export type Percentiles = Record<"p50" | "p95" | "p99" | "max", number | null>;

export type Spend = Record<
  "calls" | "inputTokens" | "outputTokens" | "cachedInputTokens" | "cacheWriteTokens" | "cost",
  number
>;

export type TraceBrief = { traceId: string; ts: string; name: string; durationMs: number | null; message: string };

/** Durations are in milliseconds, and rates run from 0 to 1. */
export interface Summary {
  totals: Record<"records" | "events" | "logs" | "spans" | "metrics" | "errors" | "errorRate", number> & Spend;
  activity: { stepMs: number; steps: { start: string; count: number; errors: number }[] };
  operations: ({ name: string; type: string; count: number; errors: number } & Percentiles)[];
  failedTraces: TraceBrief[];
  slowTraces: TraceBrief[];
  models: ({ model: string; cacheHitRate: number | null; tokensPerSecond: number | null } & Spend)[];
  sessions: ({ sessionId: string } & Spend)[];
  days: ({ day: string } & Spend)[];
  tools: ({ tool: string; calls: number; errors: number; successRate: number } & Percentiles)[];
  /** The share of the context window in use. */
  context: { samples: number; over80Percent: number } & Percentiles;
  compactions: { count: number; tokensSaved: number };
  loop: { runs: number; turnsPerRun: number | null; stepsPerRun: number | null; over10Minutes: number } & Percentiles;
  /** `value` is the sum; for a gauge, that of each series' latest reading. A histogram's percentiles are estimates. */
  metrics: ({ name: string; kind: string; unit: string; count: number; value: number } & Partial<Percentiles>)[];
  extensions: { extensionId: string; count: number; errors: number }[];
}

export type Bundle = { path: string; fileCount: number; eventCount: number; sizeBytes: number };

export type Maintenance = Record<"deletedFiles" | "freedBytes" | "indexedRecords" | "deletedRows", number> & {
  vacuumed: boolean;
};

/** `untouched` says, in a sentence each, where copies of the records may still be. */
export type Forgotten = { records: number; untouched: string[] };

/** A backlog that this instance's settings do not send. `endpoint` is null if its writer left no note of it. */
export type Backlog = {
  endpoint: string | null;
  signal: string;
  waiting: number;
  refused: number;
  cause: string | null;
};

export interface Status extends RecorderStatus {
  /** `legacyFiles` are those with rows that the index has not taken over. */
  index: { path: string; state: string; sizeBytes: number; legacyFiles: string[] };
  otherDestinations: Backlog[];
}

// ── Steps ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// Long work is a generator that yields after each short step. It is then run at once, or between the host's own work.

type Steps<T = void> = Generator<unknown, T>;

function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const { done, value } = steps.next();
    if (done) return value;
  }
}

/** Takes steps for about `ms`, and at least one. */
function stepFor<T>(steps: Steps<T>, ms: number): IteratorResult<unknown, T> {
  for (const deadline = performance.now() + ms; ; ) {
    const result = steps.next();
    if (result.done || performance.now() >= deadline) return result;
  }
}

function* eachOf<T>(blocks: Iterable<T[]>): Generator<T> {
  for (const block of blocks) yield* block;
}

/** Lets the event loop turn every few milliseconds, and waits for a promise that a step yields. */
async function inTurns<T>(steps: Steps<T>, isWanted: () => boolean): Promise<T> {
  for (let deadline = 0; ; ) {
    const { done, value } = isWanted() ? steps.next() : steps.throw(new Error("the client hung up"));
    if (done) return value;
    if (value instanceof Promise) await value;
    if (performance.now() < deadline) continue;
    await new Promise((resolve) => setImmediate(resolve));
    deadline = performance.now() + 3;
  }
}

/** Puts work off until it is first needed, and keeps its answer. */
function once<T>(compute: () => T): () => T {
  let answer: [T] | undefined;
  return () => {
    answer ??= [compute()];
    return answer[0];
  };
}

/** Returns a meter for an answer's characters. It throws before the answer could exhaust the host's heap. */
function answerLimit(advice: string): (characters: number) => void {
  const limit = Math.min(128 * MIB, process.getBuiltinModule("node:v8").getHeapStatistics().heap_size_limit / 8);
  let total = 0;
  return (characters) => {
    total += characters;
    if (total > limit)
      throw new RangeError(`the answer is over the limit of ${Math.round(limit / MIB)} MiB: ${advice}`);
  };
}

// ── Log reading ─────────────────────────────────────────────────────────────────────────────────────────────────────
// The one reader: files become blocks of whole lines, in either direction, and lines become records.

const MAX_READ_LINE = MIB;

const READ_BLOCK_BYTES = 65_536;

/** Writers append a buffer at a time, so lines are only nearly in order. A query looks this far past its last hit. */
const DISORDER_LINES = 512;

const ISO_TIME = /^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)? ?(Z|[+-]\d\d:?\d\d)?)?$/i;
/** Stands in for a line that is too long to hold, so that it is counted like any broken line. */
const OVERLONG = /* @__PURE__ */ Buffer.from("overlong\n");

interface Bytes {
  size: number;
  /** The result holds until the next call. */
  read(start: number, length: number): Buffer;
  close(): void;
}

function filesIn(directory: string): string[] {
  return listDirectory(directory).map((name) => path.join(directory, name));
}

function fileBytes(fd: number, close: () => void): Bytes {
  let buffer = Buffer.alloc(0);
  const read = (start: number, length: number): Buffer => {
    if (buffer.length < length) buffer = Buffer.allocUnsafe(length);
    return buffer.subarray(0, fs.readSync(fd, buffer, 0, length, start));
  };
  return { size: fs.fstatSync(fd).size, read, close };
}

function memoryBytes(data: Buffer): Bytes {
  return { size: data.length, read: (start, length) => data.subarray(start, start + length), close: noop };
}

/** A file that is gone reads as empty, and one that cannot be read as one broken line. */
function openLogFile(file: LogFile): Bytes {
  try {
    if (file.name.endsWith(".gz")) {
      const zlib = process.getBuiltinModule("node:zlib");
      const options = { maxOutputLength: 256 * MIB, finishFlush: zlib.constants.Z_SYNC_FLUSH };
      return memoryBytes(zlib.gunzipSync(fs.readFileSync(file.path), options));
    }
    if (!fs.statSync(file.path).isFile()) return memoryBytes(OVERLONG);
    const fd = fs.openSync(file.path, "r");
    return fileBytes(fd, () => fs.closeSync(fd));
  } catch (error) {
    return memoryBytes(codeOf(error) === "ENOENT" ? Buffer.alloc(0) : OVERLONG);
  }
}

function withLogFile<T>(file: LogFile, use: (bytes: Bytes) => T): T {
  const bytes = openLogFile(file);
  try {
    return use(bytes);
  } finally {
    bytes.close();
  }
}

/** The first bytes hold an id, which tells a file from another of the same name. */
function headOf(bytes: Bytes): string {
  return bytes.read(0, 64).toString("base64");
}

/** `end` is where a later read goes on: before a last line without its newline, which may still be growing. */
function* blocksForward(bytes: Bytes, from: number, step: number): Generator<{ data: Buffer; end: number }> {
  let skipping = false;
  for (let start = from; start < bytes.size; ) {
    let data = bytes.read(start, step);
    if (!data.includes(NEWLINE)) data = bytes.read(start, MAX_READ_LINE + 1);
    if (data.length === 0) return;
    const length: number = (skipping ? data.indexOf(NEWLINE) : data.lastIndexOf(NEWLINE)) + 1;
    if (!skipping && length === 0 && data.length <= MAX_READ_LINE) return yield { data, end: start };
    start += length || data.length;
    if (!skipping) yield { data: length ? data.subarray(0, length) : OVERLONG, end: start };
    skipping = length === 0;
  }
}

function* blocksBackward(bytes: Bytes, step: number): Generator<{ data: Buffer }> {
  const before = (end: number, length: number): Buffer => bytes.read(Math.max(0, end - length), Math.min(end, length));
  let skipping = false;
  for (let end = bytes.size; end > 0; ) {
    let data = before(end, step);
    if (!data.subarray(0, -1).includes(NEWLINE)) data = before(end, MAX_READ_LINE + 2);
    if (data.length === 0) return;
    if (!skipping && data.length === end) return yield { data };
    const first: number = (skipping ? data.lastIndexOf(NEWLINE) : data.subarray(0, -1).indexOf(NEWLINE)) + 1;
    end -= data.length - first;
    if (!skipping) yield { data: first ? data.subarray(first) : OVERLONG };
    skipping = first === 0;
  }
}

/** The lines of a block. With a `needle`, only those that hold it are even decoded. */
function linesOf(block: Buffer, needle = ""): string[] {
  if (!needle) return block.toString().split("\n");
  const lines: string[] = [];
  for (let at = block.indexOf(needle); at >= 0; ) {
    const end = block.indexOf(NEWLINE, at) + 1 || block.length;
    lines.push(block.toString("utf8", block.lastIndexOf(NEWLINE, at) + 1, end));
    at = block.indexOf(needle, end);
  }
  return lines;
}

/** ISO text in the log's own form. A time without an offset is UTC. */
function parseTime(text: string): string | undefined {
  const match = ISO_TIME.exec(text);
  if (!match) return undefined;
  if (text.length === 24 && text[10] === "T" && text[23] === "Z" && text.slice(5, 7) <= "12") return text;
  const zoned = text.length > 10 && !match[1] ? `${text.trim()}Z` : text;
  const strict = zoned.toUpperCase().replace(/(?<=^.{10}) /, "T");
  return attempt(() => iso(Date.parse(strict.replace(" ", ""))));
}

function storedText(value: unknown): string | null {
  return typeof value === "string" ? value : (finite(value)?.toString() ?? null);
}

/** Makes a record of what any program stored: known keys get their known types, and the others stay. */
function toRecord(stored: unknown): TelemetryRecord | undefined {
  if (!isObject(stored) || typeof stored.category !== "string" || typeof stored.name !== "string") return undefined;
  const ts = typeof stored.ts === "string" ? parseTime(stored.ts) : undefined;
  if (!ts) return undefined;
  stored.ts = ts;
  stored.id = storedText(stored.id) ?? digest(JSON.stringify(stored));
  stored.source = storedText(stored.source) ?? "server";
  stored.sessionId = storedText(stored.sessionId);
  stored.runId = storedText(stored.runId);
  stored.route = storedText(stored.route);
  stored.status = toNumber(stored.status);
  stored.durationMs = toNumber(stored.durationMs);
  stored.count = toNumber(stored.count);
  stored.value = toNumber(stored.value);
  if (!isObject(stored.metadata)) stored.metadata = stored.metadata == null ? null : { value: stored.metadata };
  stored.type = storedText(stored.type) ?? "event";
  for (const key of ["service", "traceId", "spanId", "message"]) {
    if (stored[key] !== undefined && typeof stored[key] !== "string") delete stored[key];
  }
  for (const key of ["events", "links"]) {
    const list = stored[key];
    if (list !== undefined) stored[key] = Array.isArray(list) ? list.filter(isObject) : [];
  }
  return stored as unknown as TelemetryRecord;
}

function parseLine(line: string): TelemetryRecord | undefined {
  try {
    return toRecord(JSON.parse(line.trim()));
  } catch {
    return undefined; // The caller counts it.
  }
}

// ── Bundle files ────────────────────────────────────────────────────────────────────────────────────────────────────
// Reads a bundle that somebody sent, in whatever form it came.

/** Past `grace` bytes, a line is no broken record but another kind of file, and a gzip must keep to the `ratio`. */
const BUNDLE = { bytes: 2_147_483_648, grace: 67_108_864, ratio: 150 };

/**
 * Reads a bundle as people send it (gzip, a BOM, UTF-16, from a pipe) into a temporary file of plain UTF-8. The file
 * is unlinked at once, so nothing is left however the process ends. It is `valid` if every byte could be decoded.
 */
async function loadBundle(file: string): Promise<{ bytes: Bytes; valid: boolean }> {
  const { Readable, pipeline } = process.getBuiltinModule("node:stream");
  /** The first bytes of a stream, and the stream from its start again. */
  const peek = async (stream: AsyncIterable<Buffer>): Promise<[Buffer, AsyncIterable<Buffer>]> => {
    const chunks = stream[Symbol.asyncIterator]();
    const head: Buffer = (await chunks.next()).value ?? Buffer.alloc(0);
    async function* again(): AsyncGenerator<Buffer> {
      yield head;
      yield* { [Symbol.asyncIterator]: () => chunks };
    }
    return [head, again()];
  };
  const source = file === "-" ? process.stdin : fs.createReadStream(file);
  let [head, stream] = await peek(source);
  if (head[0] === 0x1f && head[1] === 0x8b) {
    // A file that was cut short gives what it has.
    const zlib = process.getBuiltinModule("node:zlib");
    const gunzip = zlib.createGunzip({ finishFlush: zlib.constants.Z_SYNC_FLUSH });
    [head, stream] = await peek(pipeline(Readable.from(stream), gunzip, noop));
  }
  const little = (head[0] === 0xff && head[1] === 0xfe) || (head[0] !== 0 && head[1] === 0);
  const big = (head[0] === 0xfe && head[1] === 0xff) || (head[0] === 0 && head[1] !== 0);
  const decoder = new TextDecoder(little ? "utf-16le" : big ? "utf-16be" : "utf-8");
  const strict = new TextDecoder(decoder.encoding, { fatal: true });
  let valid = true;
  const temporary = path.join(os().tmpdir(), `telemetry-${randomUUID()}`);
  const fd = fs.openSync(temporary, "wx+", 0o600);
  remove(temporary);
  let size = 0;
  let lineLength = 0;
  for await (const chunk of stream) {
    const text = decoder.decode(chunk, { stream: true }).replace(/\r\n?/g, "\n");
    const lastEnd = text.lastIndexOf("\n");
    // A line that is too long to be read already need not be copied any further.
    if (lastEnd >= 0 || lineLength <= MAX_READ_LINE) fs.writeFileSync(fd, text);
    lineLength = lastEnd >= 0 ? text.length - lastEnd - 1 : lineLength + text.length;
    size += chunk.length;
    if (lineLength > BUNDLE.grace)
      throw new RangeError("it has a line of over 64 MiB, and the limit for a record is 1 MiB");
    if (size > BUNDLE.bytes) throw new RangeError("it is over the limit of 2 GiB");
    if (size > BUNDLE.grace && size > BUNDLE.ratio * source.bytesRead) {
      throw new RangeError(
        `it unpacks to over ${BUNDLE.ratio} times its size, which is the limit; unpack it yourself if you trust it`,
      );
    }
    valid &&= attempt(() => strict.decode(chunk, { stream: true })) !== undefined;
  }
  return { bytes: fileBytes(fd, noop), valid };
}

/** What a file with no record in it seems to be. */
function describeContent(bytes: Bytes): string {
  const start = bytes.read(0, 512).toString().trim();
  const guesses: [RegExp, string][] = [
    [/^$/, "an empty file"],
    [/^SQLite format/, "a SQLite database; point --root at its state root"],
    [/^PK\p{Cc}|^.{250,260}ustar/su, "an archive; unpack it first"],
    [/[^\P{Cc}\s]/u, "a binary file"],
    [/"resource(Spans|Logs|Metrics)?"/, "OTLP/JSON"],
    [/^(\[\s*[{\]]|\{\s*\n)/, "one JSON document; `jq -c '.[]? // .'` may turn it into lines"],
    [/^\{/, "JSON lines from another program, without ts, category and name"],
    [/^</, "HTML or XML"],
    [/^.*[,;\t].*[,;\t]/, "CSV"],
  ];
  return guesses.find(([pattern]) => pattern.test(start))?.[1] ?? "plain text";
}

// ── Agent calls ─────────────────────────────────────────────────────────────────────────────────────────────────────
// Which stored records are calls of a model or a tool, ours or a library's, and the amounts that they hold.

/** In a line, a sign that it may belong in an agent table. */
const AGENT_LINE = /"agent"|"gen_ai\.|"ai\.toolCall/;

/** The record if it is an agent event, or the event that a library's gen_ai span stands for. */
function agentCallOf(record: TelemetryRecord): TelemetryRecord | undefined {
  if (record.type !== "span")
    return record.category === "agent" && Object.hasOwn(AGENT_EVENTS, record.name) ? record : undefined;
  const name = record.metadata && !record.metadata[REPEATS_KEY] && genAiCallOf(record);
  if (!name) return undefined;
  const from = (...keys: string[]): Json =>
    keys.map((key) => record.metadata?.[key]).find((value) => value != null) ?? null;
  const metadata = {
    [MODEL]: from(MODEL, "gen_ai.response.model"),
    [TOOL]: from(TOOL, "ai.toolCall.name"),
    [INPUT_TOKENS]: from(INPUT_TOKENS, "gen_ai.usage.prompt_tokens"),
    [OUTPUT_TOKENS]: from(OUTPUT_TOKENS, "gen_ai.usage.completion_tokens"),
    [CACHE_READ_TOKENS]: from(CACHE_READ_TOKENS, "ai.usage.cachedInputTokens"),
    [CACHE_WRITE_TOKENS]: from(
      NEW_CACHE_WRITE_TOKENS,
      CACHE_WRITE_TOKENS,
      "ai.usage.inputTokenDetails.cacheWriteTokens",
    ),
    cost: from("cost", "gen_ai.usage.cost"),
    ok: !hasFailed(record),
    error: record.message ?? null,
  };
  const sessionId = record.sessionId ?? storedText(from("gen_ai.conversation.id"));
  return {
    ...record,
    type: "event",
    category: "agent",
    name,
    sessionId,
    runId: record.runId ?? record.traceId ?? null,
    metadata,
  };
}

function amountOf(record: TelemetryRecord, key: string): number {
  return toNumber(record.metadata?.[key]) ?? 0;
}

function contextShare(record: TelemetryRecord): number | null {
  return finite(amountOf(record, "totalTokens") / amountOf(record, "contextWindow"));
}

function tokensSaved(record: TelemetryRecord): number {
  return Math.max(0, amountOf(record, "tokensBefore") - amountOf(record, "tokensAfter"));
}

// ── Database ────────────────────────────────────────────────────────────────────────────────────────────────────────
// The index's tables, how a record becomes a row and back, and read-only statements.

const EVENTS_TABLE = "app_telemetry_events";
const SQLITE = { busy: [5, 6], corrupt: [11, 26], waitMs: 2000, readWaitMs: 250 };

/** Neon Pilot's tables. Those after `metadata_json`, and `record_json` (the whole line), are this file's additions. */
const TABLES: Record<string, string[]> = /* @__PURE__ */ (() => {
  const table = (columns: string): string[] =>
    `id TEXT PRIMARY KEY, ts TEXT NOT NULL, ${columns}, record_json TEXT`.split(", ");
  const session = "session_id TEXT NOT NULL, profile TEXT NOT NULL DEFAULT ''";
  const counts = (names: string): string => names.replace(/\w+/g, "$& INTEGER DEFAULT 0");
  return {
    [EVENTS_TABLE]: table(
      "source TEXT NOT NULL, category TEXT NOT NULL, name TEXT NOT NULL, session_id TEXT, run_id TEXT, route TEXT, " +
        "status INTEGER, duration_ms REAL, count INTEGER, value REAL, metadata_json TEXT, type TEXT, service TEXT, " +
        "trace_id TEXT, span_id TEXT, parent_span_id TEXT, outcome TEXT, message TEXT",
    ),
    trace_stats: table(
      `${session}, run_id TEXT, model_id TEXT, cost REAL DEFAULT 0, ` +
        counts(
          "tokens_input, tokens_output, tokens_cached_input, tokens_cached_write, turn_count, step_count, duration_ms",
        ),
    ),
    trace_tool_calls: table(
      `${session}, run_id TEXT, tool_name TEXT NOT NULL, duration_ms INTEGER, status TEXT NOT NULL DEFAULT 'ok', ` +
        "error_message TEXT",
    ),
    trace_context: table(`${session}, model_id TEXT, ${counts("total_tokens, context_window")}, pct REAL DEFAULT 0`),
    trace_compactions: table(
      `${session}, reason TEXT NOT NULL, ${counts("tokens_before, tokens_after, tokens_saved")}`,
    ),
  };
})();
const BOOKKEEPING = [
  "observability_schema_versions (namespace TEXT PRIMARY KEY, version INTEGER NOT NULL)",
  "observability_imports (key TEXT PRIMARY KEY, value TEXT NOT NULL, imported_at TEXT NOT NULL)",
  "telemetry_log_positions (file TEXT PRIMARY KEY, head TEXT NOT NULL, offset INTEGER NOT NULL, finished TEXT NOT NULL)",
];

type Row = Record<string, SqlValue>;

/** The little of node:sqlite that is used. Declared here, since a host's Node types may not have it. */
interface Database {
  exec(sql: string): void;
  prepare(sql: string): Statement;
  close(): void;
}

interface Statement {
  sourceSQL: string;
  run(...params: SqlValue[]): { changes: number | bigint };
  get(...params: SqlValue[]): Row | undefined;
  all(...params: SqlValue[]): Row[];
  iterate(...params: SqlValue[]): Iterable<Row>;
  columns?(): { name: string }[];
  setReadBigInts(enabled: boolean): void;
}

type Sqlite = new (file: string, options?: { readOnly: boolean }) => Database;

const loadSqlite = /* @__PURE__ */ once((): Sqlite | undefined => {
  // Node 22 calls the module experimental as it loads. That is no news for the host's users.
  const undo = wrapMethod(process, "emitWarning", ([warning], call) => /SQLite/.test(String(warning)) || call());
  const module = attempt(() => process.getBuiltinModule("node:sqlite" as string));
  undo();
  return (module as { DatabaseSync?: Sqlite } | undefined)?.DatabaseSync;
});

function needSqlite(): Sqlite {
  const sqlite = loadSqlite();
  if (sqlite) return sqlite;
  throw new Error(
    `SQLite is unavailable: ${process.version} has no node:sqlite. query, trace and summary work without it`,
  );
}

function isSqliteError(error: unknown, codes: number[]): boolean {
  return isObject(error) && codes.includes(Number(error.errcode) & 255);
}

function identifier(name: unknown): string {
  return `"${String(name).replaceAll('"', '""')}"`;
}

function columnsOf(db: Database, table: string): Row[] {
  return db.prepare(`PRAGMA table_info(${identifier(table)})`).all();
}

function columnNames(db: Database, table: string): string[] {
  return columnsOf(db, table).map(({ name }) => String(name));
}

/** Inserts a row of another database as it is, with any columns that this one lacks. True if it went in. */
function copyRow(db: Database, table: string, row: Row, onConflict: "IGNORE" | "REPLACE"): boolean {
  const names = Object.keys(row);
  const sql = `INSERT OR ${onConflict} INTO ${table} (${names.map(identifier)}) VALUES (${names.map(() => "?")})`;
  // Preparing fails if a column is missing, and else fails again below.
  const statement = attempt(() => db.prepare(sql));
  const present = statement ? names : columnNames(db, table);
  for (const name of names) if (!present.includes(name)) db.exec(`ALTER TABLE ${table} ADD ${identifier(name)}`);
  return (statement ?? db.prepare(sql)).run(...Object.values(row)).changes > 0;
}

function transaction<T>(db: Database, work: () => T): T {
  db.exec("BEGIN IMMEDIATE");
  try {
    const result = work();
    db.exec("COMMIT");
    return result;
  } catch (error) {
    attempt(() => db.exec("ROLLBACK"));
    throw error;
  }
}

/** Adds what is missing, and changes nothing that is there. */
function ensureSchema(db: Database): void {
  const version = "SELECT 1 FROM observability_schema_versions WHERE namespace = 'telemetry.ts'";
  if (attempt(() => db.prepare(version).get())) return;
  transaction(db, () => {
    for (const table of BOOKKEEPING) db.exec(`CREATE TABLE IF NOT EXISTS ${table}`);
    for (const [table, columns] of Object.entries(TABLES)) {
      db.exec(`CREATE TABLE IF NOT EXISTS ${table} (${columns.join(", ")})`);
      const present = columnNames(db, table);
      for (const column of columns.filter((column) => !present.includes(column.split(" ")[0] ?? ""))) {
        db.exec(`ALTER TABLE ${table} ADD ${column.replace(/NULL$/, "NULL DEFAULT ''")}`);
      }
      db.exec(`CREATE INDEX IF NOT EXISTS telemetry_${table}_ts ON ${table} (ts)`);
    }
    db.exec("INSERT OR IGNORE INTO observability_schema_versions VALUES ('telemetry.ts', 1)");
  });
}

function rowOf(record: TelemetryRecord, line: string, agent?: AgentEvent): Dictionary {
  const { metadata } = record;
  const row: Dictionary = {
    ...record,
    session_id: record.sessionId,
    run_id: record.runId,
    duration_ms: record.durationMs,
    metadata_json: metadata && JSON.stringify(metadata),
    trace_id: record.traceId,
    span_id: record.spanId,
    parent_span_id: record.parentSpanId,
    record_json: line,
  };
  if (!agent) return row;
  for (const [field, , column, key = field] of agent.fields) row[column] = metadata?.[key];
  const status = hasFailed(record) ? "error" : "ok";
  return { ...row, profile: "", status, pct: (contextShare(record) ?? 0) * 100, tokens_saved: tokensSaved(record) };
}

/** The record in a row. One that another program inserted has no line, and is made from its columns. */
function recordOf(row: Row, table: string): TelemetryRecord | undefined {
  if (typeof row.record_json === "string") return parseLine(row.record_json);
  const [name, agent] = Object.entries(AGENT_EVENTS).find(([, event]) => event.table === table) ?? [];
  const { id, ts, source, category, route, status, count, value } = row;
  const base = {
    ...newRecord("event", "agent", name ?? "", {}),
    ...{ id, ts, sessionId: row.session_id || null, runId: row.run_id, durationMs: row.duration_ms },
  };
  if (!agent) {
    const metadata = attempt(() => JSON.parse(String(row.metadata_json)));
    return toRecord({ ...base, source, category, name: row.name, route, status, count, value, metadata });
  }
  const metadata: Dictionary = name === "tool_call" ? { ok: status === "ok" } : {};
  for (const [field, , column, key = field] of agent.fields) if (row[column] != null) metadata[key] = row[column];
  return toRecord({ ...base, metadata });
}

/** Puts records into their tables. */
class Inserter {
  readonly #db: Database;
  readonly #inserts = new Map<string, (row: Dictionary) => number>();

  constructor(db: Database) {
    this.#db = db;
  }

  /** The tables that rows went into. */
  get tables(): string[] {
    return [...this.#inserts.keys()];
  }

  /** Returns 1 if the record was new, else 0. */
  add(record: TelemetryRecord, line: string): number {
    const call = agentCallOf(record);
    const agent = call && AGENT_EVENTS[call.name];
    const added = agent ? this.#into(agent.table)(rowOf(call, line, agent)) : 0;
    return this.#into(EVENTS_TABLE)(rowOf(record, line)) || added;
  }

  #into(table: string): (row: Dictionary) => number {
    const known = this.#inserts.get(table);
    if (known) return known;
    // Another program's table may have more columns, which must be filled if they demand a value.
    const columns = columnsOf(this.#db, table).flatMap(({ name, notnull, dflt_value: fallback }) => {
      const ours = TABLES[table]?.find((column) => column.startsWith(`${name} `));
      if (!ours && (!notnull || fallback !== null)) return [];
      return { name: String(name), empty: ours?.endsWith("DEFAULT 0") ? 0 : notnull ? "" : null };
    });
    const [names, marks] = [columns.map(({ name }) => identifier(name)), columns.map(() => "?")];
    const statement = this.#db.prepare(`INSERT OR IGNORE INTO ${table} (${names}) VALUES (${marks})`);
    const insert = (row: Dictionary): number => {
      const values = columns.map(({ name, empty }) =>
        typeof row[name] === "string" ? row[name] : (finite(row[name]) ?? empty),
      );
      return Number(statement.run(...values).changes);
    };
    this.#inserts.set(table, insert);
    return insert;
  }
}

/** Runs one statement that reads. A read-only connection alone would still let ATTACH and VACUUM INTO make files. */
function select(db: Database, text: string, params: SqlValue[]): Row[] {
  const bare = (sql: string): string => sql.replace(/--[^\n]*|\/\*.*?\*\//gs, " ").trim();
  if (!/^(select|with|values|explain|pragma)\b/i.test(bare(String(text)))) {
    throw new TypeError("sql() is read-only: start with SELECT, WITH, VALUES, EXPLAIN or PRAGMA");
  }
  db.exec("PRAGMA query_only = ON");
  const statement = db.prepare(text);
  if (/[^\s;]/.test(bare(text.slice(statement.sourceSQL.length)))) throw new TypeError("sql() takes one statement");
  const names = statement.columns?.().map(({ name }) => name) ?? [];
  const twice = names.find((name, i) => names.indexOf(name) < i);
  if (twice) throw new TypeError(`two columns are called ${twice}: rename one with AS`);
  // An integer is a bigint only where a number would lose digits.
  statement.setReadBigInts(true);
  const plain = (value: SqlValue): SqlValue =>
    typeof value === "bigint" && Number.isSafeInteger(Number(value)) ? Number(value) : value;
  const charge = answerLimit("add a LIMIT, or ask for fewer columns");
  return Array.from(statement.iterate(...params), (row) => {
    charge(sum(Object.values(row).map((value) => 32 + ((value as string | null)?.length ?? 0))) + 64);
    return Object.fromEntries(Object.entries(row).map(([name, value]) => [name, plain(value)]));
  });
}

function selectFromRecords(blocks: Iterable<TelemetryRecord[]>, text: string, params: SqlValue[]): Row[] {
  const db = new (needSqlite())(":memory:");
  try {
    ensureSchema(db);
    const inserter = new Inserter(db);
    transaction(db, () => {
      for (const record of eachOf(blocks)) inserter.add(record, JSON.stringify(record));
    });
    return select(db, text, params);
  } finally {
    db.close();
  }
}

// ── Legacy import ───────────────────────────────────────────────────────────────────────────────────────────────────
// Takes over the rows of the databases that Neon Pilot kept before it had one index.

function legacyFiles(stateRoot: string): string[] {
  const files = ["", "sync"].flatMap((base) => filesIn(path.join(stateRoot, base, "pi-agent", "state", "trace")));
  return files.filter((file) => file.endsWith(".db"));
}

/** The key under which the index notes a file's import, and a value that changes whenever the file does. */
function legacyMark(file: string, stateRoot: string): [key: string, value: string] {
  const stats = [file, `${file}-wal`].map((name) => attempt(() => fs.statSync(name)));
  const value = stats.map((stat) => (stat?.size ? `${stat.size} ${stat.mtimeMs}` : "none")).join();
  return [`telemetry.ts:${path.relative(stateRoot, file)}`, value];
}

/** Whether all rows or only some were taken over from the file as it is now. Undefined if it has changed since. */
function legacyState(db: Database, file: string, stateRoot: string): "all" | "some" | undefined {
  const [key, value] = legacyMark(file, stateRoot);
  const noted = db.prepare("SELECT value FROM observability_imports WHERE key = ?").get(key)?.value;
  return (["all", "some"] as const).find((state) => noted === `${state} ${value}`);
}

/** Only reads the file, whose program may still be running. What that adds is taken over the next time. */
function importLegacy(db: Database, file: string, { settings, failures, redactor }: Core): void {
  if (legacyState(db, file, settings.general.stateRoot)) return;
  const [key, value] = legacyMark(file, settings.general.stateRoot);
  let legacy: Database | undefined;
  let problem: string;
  try {
    const source = new (needSqlite())(file, { readOnly: true });
    legacy = source;
    const tables = source.prepare("SELECT name FROM sqlite_master WHERE type = 'table'").all();
    const names = tables.map(({ name }) => String(name)).filter((name) => !/^(sqlite|observability)_/.test(name));
    const left = transaction(db, () => names.filter((table) => !copyLegacyTable(source, db, table, redactor)));
    problem = left.length > 0 ? `rows of ${left.join(", ")} could not be taken over` : "";
  } catch (error) {
    // With a lock, the next read tries again.
    if (isSqliteError(error, SQLITE.busy)) return;
    problem = messageOf(error);
  } finally {
    legacy?.close();
  }
  const note = db.prepare("INSERT OR REPLACE INTO observability_imports VALUES (?, ?, ?)");
  note.run(key, `${problem ? "some" : "all"} ${value}`, iso(Date.now()));
  if (problem) failures.report("legacy", `${file} is left in place: ${problem}`);
}

/** False if a row could not be taken over. It reads short pages, since its lock makes the file's writer wait. */
function copyLegacyTable(legacy: Database, db: Database, table: string, redactor: Redactor): boolean {
  if (!Object.hasOwn(TABLES, table)) return !legacy.prepare(`SELECT 1 FROM ${identifier(table)}`).get();
  const page = legacy.prepare(
    `SELECT rowid AS "legacy.rowid", * FROM ${table} WHERE rowid > ? ORDER BY rowid LIMIT 50`,
  );
  const earlier = db.prepare(`SELECT 1 FROM ${table} WHERE id = ? AND ts = ? AND record_json IS NULL`);
  const forgotten = db.prepare("SELECT 1 FROM observability_imports WHERE key = ?");
  let whole = true;
  page.setReadBigInts(true);
  for (let rows = page.all(-Infinity); rows.length > 0; rows = page.all(rows.at(-1)?.["legacy.rowid"] ?? null)) {
    for (const { "legacy.rowid": _, ...row } of rows) {
      if (forgotten.get(forgottenKey(table, row))) continue;
      for (const [column, text] of Object.entries(row)) {
        if (typeof text === "string" && column !== "id") row[column] = redactColumn(column, text, redactor);
      }
      // A row that was taken over before may have changed since. One that only shares its id is another row.
      whole = copyRow(db, table, row, earlier.get(row.id ?? null, row.ts ?? null) ? "REPLACE" : "IGNORE") && whole;
    }
  }
  return whole;
}

/** What keeps a row that was forgotten from being imported again. */
function forgottenKey(table: string, { id, ts }: Row): string {
  return `telemetry.ts:forgotten:${digest(`${table} ${id} ${ts}`)}`;
}

/** By the column's name, by the keys of JSON in it, and by its look. Text without a secret is not cut. */
function redactColumn(column: string, text: string, redactor: Redactor): string {
  if (/^(secret|content)$/.test(redactor.judge(column).kind)) return REDACTED;
  const json: unknown = attempt(() => JSON.parse(text));
  const sanitiser = new Sanitiser(redactor);
  const clean = isObject(json) && JSON.stringify(sanitiser.value(json));
  return clean && sanitiser.finish()?.[RULES_KEY] ? clean : redactor.redact(text, text.length, noop);
}

/** True unless the file has been quiet for a day and, as far as Linux tells, no process has it open. */
function isInUse(file: string, retention: Retention): boolean {
  const changed = [file, `${file}-wal`].map((name) => attempt(() => fs.statSync(name)));
  if (changed.some((stat) => stat?.size && stat.mtimeMs >= retention.cutoff(1))) return true;
  const real = fs.realpathSync(file);
  return listDirectory("/proc").some((pid) => {
    return listDirectory(`/proc/${pid}/fd`).some(
      (fd) => attempt(() => fs.readlinkSync(`/proc/${pid}/fd/${fd}`)) === real,
    );
  });
}

// ── Salvage ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// Takes what can still be read out of a damaged index. It may be the only place that still has an agent's history.

/** Reads from both ends up to the damage, then fetches one by one the rows that an SQL index still knows of. */
function salvageTable(damaged: Database, db: Database, table: string): void {
  const copyAll = (sql: string): true | undefined =>
    attempt(() => {
      for (const row of damaged.prepare(sql).iterate()) copyRow(db, table, row, "IGNORE");
      return true;
    });
  if (copyAll(`SELECT * FROM ${table} ORDER BY rowid`)) return;
  copyAll(`SELECT * FROM ${table} ORDER BY rowid DESC`);
  const byRowid = damaged.prepare(`SELECT * FROM ${table} WHERE rowid = ?`);
  for (const { n = null } of damaged
    .prepare(`SELECT rowid AS n FROM ${table} INDEXED BY telemetry_${table}_ts ORDER BY ts`)
    .all()) {
    const row = attempt(() => byRowid.get(n));
    if (row) copyRow(db, table, row, "IGNORE");
  }
}

/** The agent records that stand as lines in the file's bytes, for when the way to their pages is lost. */
function* carveAgentRecords(data: Buffer): Generator<[TelemetryRecord, string]> {
  const START = '{"schemaVersion":';
  for (let at = data.indexOf(START); at >= 0; at = data.indexOf(START, at + 1)) {
    const text = data.toString("utf8", at, at + 4096);
    if (!AGENT_LINE.test(text)) continue;
    for (let end = text.indexOf("}") + 1; end > 0; end = text.indexOf("}", end) + 1) {
      const record = parseLine(text.slice(0, end));
      if (record && agentCallOf(record)) yield [record, text.slice(0, end)];
      if (record) break;
    }
  }
}

/** Returns how many rows `db` has then. Each step may fail, since the file is damaged. */
function salvage(file: string, db: Database): number {
  const damaged = attempt(() => new (needSqlite())(file));
  // This lets SQLite open a file that is shorter than its header says.
  attempt(() => damaged?.exec("PRAGMA writable_schema = ON"));
  transaction(db, () => {
    for (const table of Object.keys(TABLES)) attempt(() => damaged && salvageTable(damaged, db, table));
    attempt(() => damaged?.close());
    const inserter = new Inserter(db);
    for (const [record, line] of carveAgentRecords(fs.readFileSync(file))) inserter.add(record, line);
  });
  return sum(Object.keys(TABLES).map((table) => Number(db.prepare(`SELECT count(*) AS n FROM ${table}`).get()?.n)));
}

// ── Index ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// The SQLite copy of the log. It follows the log from stored positions, never as part of recording, and holds no lock
// between slices. Inserts go by id, so reading a line twice changes nothing. No answer needs it to be up to date, so it
// takes half a percent of the time while the host records, and a fifth while it does not.

const AGENT_ROW_DAYS = 90;
const SLICE = { workMs: 2, briefMs: 30, quietMs: 1000, busyRest: 199, quietRest: 4, blockBytes: 8192, rows: 250 };

/** Which rows a read wants: a range of `ts`, and text that their line must hold. */
type Range = { since: string; until: string; needle: string };

class Index implements LogFollower {
  readonly path: string;
  /** Rows that this instance has added and deleted. */
  readonly totals = { added: 0, deleted: 0 };
  readonly #writer: LogWriter;
  readonly #core: Core;
  /** A log file is kept until the index has caught up. */
  #owesPrune = false;
  #trouble = "";
  #behind = false;
  #grewAt = 0;
  /** When a flush may next do some of the work. In a process's first second, it may not. */
  #restedAt = SLICE.quietMs;
  #synced = false;
  /** The latest run of files saved one after another, which must not be long unless maintenance asks for it. */
  readonly #saving = { from: 0, until: -Infinity };
  #maintaining = false;
  /** How many slices this process has worked in the background. */
  #slices = 0;
  /** The connection with its cache, and the pass over the log, are kept from one slice to the next. */
  #db: Database | undefined;
  #pass: { steps: Steps; written: number } | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  readonly #legacySeen = new Set<string>();

  constructor(writer: LogWriter, core: Core) {
    this.path = path.join(core.settings.general.stateRoot, "observability", "observability.db");
    this.#writer = writer;
    this.#core = core;
  }

  logHasGrown(): void {
    this.#behind = true;
    this.#grewAt = performance.now();
    if (!this.#timer) this.#rest(SLICE.quietMs);
  }

  /** A short process leaves the index alone, unless a file waits for it or it is well behind. */
  catchUp(leaving: boolean): void {
    if (!this.#behind) return;
    const isDue = leaving ? this.#slices === 0 && this.#isWellBehind() : performance.now() > this.#restedAt;
    if (this.#owesPrune || isDue) this.#advance(SLICE.briefMs);
  }

  /**
   * Saves the agent records of a file that is about to be deleted, and syncs the index. False if the file must stay for
   * now: the index cannot be written, or there is too much to do at once and it is not `urgent`.
   */
  mayDelete(file: LogFile, urgent: boolean): boolean {
    const start = performance.now();
    if (start - this.#saving.until > SLICE.briefMs) this.#saving.from = start;
    const hasAgents =
      mentionsAgents(file) && file.day >= iso(this.#core.retention.cutoff(this.#agentDays())).slice(0, 10);
    if (!(hasAgents || (!this.#synced && fs.existsSync(this.path))) || !loadSqlite()) return true;
    const hasTime = urgent || this.#maintaining || start - this.#saving.from < 5 * SLICE.briefMs;
    const save = (db: Database): boolean => {
      const steps = this.#followFile(db, file, 0);
      const budgetMs = urgent || file.name.endsWith(".gz") ? Infinity : SLICE.briefMs;
      const done = !hasAgents || transaction(db, () => stepFor(steps, budgetMs).done);
      steps.return(0);
      if (done) this.#sync(db);
      return done === true;
    };
    const saved = (hasTime && attempt(() => this.write(0, save))) || !hasAgents;
    this.#saving.until = performance.now();
    this.#owesPrune ||= !saved;
    if (!saved) this.logHasGrown();
    return saved;
  }

  sql(text: string, params: SqlValue[], mayRepair = true): Row[] {
    const sqlite = needSqlite();
    if (!this.#hasSources()) return selectFromRecords([], text, params);
    try {
      atOnce(this.#followAll());
    } catch (error) {
      // One that cannot be written is still worth reading.
      if (!fs.existsSync(this.path)) throw error;
      this.#note(error, "it may be behind the log");
    }
    const db = new sqlite(this.path, { readOnly: true });
    try {
      db.exec(`PRAGMA busy_timeout = ${SQLITE.readWaitMs}`);
      return select(db, text, params);
    } catch (error) {
      if (!mayRepair || !isSqliteError(error, SQLITE.corrupt)) throw error;
    } finally {
      db.close();
    }
    this.#repair();
    return this.sql(text, params, false);
  }

  /** Catches up, deletes log and legacy files, applies the caps and compacts. That last step may take a `thread`. */
  *maintain(thread = false): Steps<Maintenance> {
    const { added, deleted } = this.totals;
    const { settings, retention, failures } = this.#core;
    let files: ReturnType<LogWriter["prune"]> | undefined;
    let vacuumed = false;
    try {
      if (loadSqlite() && this.#hasSources()) {
        yield* this.#followAll();
        this.#maintaining = true;
        files = this.#writer.prune();
        this.#maintaining = false;
        for (const table of Object.keys(TABLES)) {
          yield this.write(SQLITE.waitMs, (db) => transaction(db, () => this.#trim(db, [table], true)));
        }
        yield this.write(SQLITE.waitMs, (db) => {
          this.#sync(db);
          for (const file of legacyFiles(settings.general.stateRoot)) {
            if (legacyState(db, file, settings.general.stateRoot) !== "all" || isInUse(file, retention)) continue;
            for (const suffix of ["", "-wal", "-shm"]) remove(file + suffix, failures);
          }
        });
        if (thread) yield vacuumInThread(this.path).then((done) => (vacuumed = done));
        vacuumed ||= this.write(SQLITE.waitMs, (db) => db.exec("PRAGMA synchronous = FULL; VACUUM") ?? true);
      }
    } catch (error) {
      this.#note(error, "it is not maintained");
    }
    const rows = { indexedRecords: this.totals.added - added, deletedRows: this.totals.deleted - deleted };
    return { ...(files ?? this.#writer.prune()), ...rows, vacuumed };
  }

  /**
   * The rows of a range, newest first and a page at a time, with no lock held between pages. Each has its `id`, after
   * any other `columns`. An agent record may come twice, once from each of its tables.
   */
  *rows(
    columns: string,
    range: Range,
    ifLocked = "rows that only it has are left out",
    mayRepair = true,
  ): Generator<[Row[], string]> {
    this.importLegacy();
    const sqlite = attempt(() => fs.existsSync(this.path)) && loadSqlite();
    if (!sqlite) return;
    let db: Database | undefined;
    try {
      // Not opened read-only, which could not roll back what a killed writer left half done.
      db = new sqlite(this.path);
      db.exec(`PRAGMA query_only = ON; PRAGMA busy_timeout = ${SQLITE.readWaitMs}`);
      for (const table of Object.keys(TABLES))
        for (const page of pagesOf(db, table, columns, range)) yield [page, table];
      if (this.#trouble === "locked") this.#trouble = "";
      return;
    } catch (error) {
      if (!(isObject(error) && "errcode" in error) && db) throw error;
      if (!mayRepair || !isSqliteError(error, SQLITE.corrupt)) return this.#note(error, ifLocked);
    } finally {
      db?.close();
    }
    this.#core.failures.guard("index", () => this.#repair());
    yield* this.rows(columns, range, ifLocked, false);
  }

  /** Takes over the legacy databases that are new or have changed. */
  importLegacy(): void {
    const { stateRoot } = this.#core.settings.general;
    for (const file of legacyFiles(stateRoot)) {
      const mark = legacyMark(file, stateRoot).join();
      if (this.#legacySeen.has(mark) || !loadSqlite()) continue;
      const done = attempt(() =>
        this.write(0, (db) => importLegacy(db, file, this.#core) ?? legacyState(db, file, stateRoot)),
      );
      if (done) this.#legacySeen.add(mark);
    }
  }

  status(): Status["index"] {
    const { stateRoot } = this.#core.settings.general;
    // Reading nothing shows whether it can be read.
    Array.from(this.rows("", { since: "~", until: "~", needle: "" }, ""));
    const usual = this.#modifiedAt() ? "ready" : "not made yet";
    const state = loadSqlite() ? this.#trouble || usual : "unavailable: no node:sqlite";
    const isLeft = (file: string): boolean =>
      attempt(() => this.write(0, (db) => legacyState(db, file, stateRoot))) !== "all";
    return { path: this.path, state, sizeBytes: sizeOf(this.path), legacyFiles: legacyFiles(stateRoot).filter(isLeft) };
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#behind = false;
    this.#disconnect();
  }

  /** Opens the database for writing, and repairs it if it is corrupt. Failures are noted, then thrown. */
  write<T>(waitMs: number, work: (db: Database) => T, mayRepair = true): T {
    try {
      const sqlite = needSqlite();
      if (!fs.existsSync(this.path)) {
        this.#disconnect();
        // SQLite would make the file readable by all.
        fs.closeSync(openPrivate(this.path, "a"));
      }
      this.#db ??= new sqlite(this.path);
      const db = this.#db;
      // No waiting for the disk while the log holds the same data, and a cache that holds the keys of a full table.
      db.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA synchronous = OFF; PRAGMA cache_size = -8192`);
      ensureSchema(db);
      this.#synced = false;
      const result = work(db);
      this.#trouble = "";
      if (!this.#behind) this.#disconnect();
      return result;
    } catch (error) {
      this.#disconnect();
      if (!mayRepair || !isSqliteError(error, SQLITE.corrupt)) {
        if (loadSqlite()) this.#note(error);
        throw error;
      }
    }
    this.#repair();
    return this.write(waitMs, work, false);
  }

  #rest(ms: number): void {
    clearTimeout(this.#timer);
    const work = (): void => {
      // Loading SQLite is a slice of its own.
      if (this.#slices++ === 0 && loadSqlite()) this.#rest(SLICE.workMs);
      else this.#advance(SLICE.workMs);
    };
    this.#timer = setTimeout(work, ms).unref();
  }

  /** Follows the log for about `budgetMs`, then rests in proportion. It waits for no lock and never throws. */
  #advance(budgetMs: number): void {
    const start = performance.now();
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#behind &&= Boolean(loadSqlite());
    if (this.#behind) attempt(() => this.#slice(0, budgetMs));
    const now = performance.now();
    this.#restedAt = now + (now - start) * SLICE.busyRest;
    const share = now - this.#grewAt < SLICE.quietMs ? SLICE.busyRest : SLICE.quietRest;
    if (this.#behind)
      this.#rest(this.#trouble ? 5 * SLICE.quietMs : Math.min((now - start) * share, 3 * SLICE.quietMs));
    if (this.#owesPrune) {
      this.#owesPrune = false;
      this.#writer.prune();
    }
  }

  /** One transaction's worth of the pass over the log. True if that ended it. */
  #slice(waitMs: number, budgetMs: number): boolean {
    const { written } = this.#core.failures.counters;
    // The cap would drop all that a pass has left to do, once this much has come after it.
    if (this.#pass && written - this.#pass.written > this.#core.settings.general.maxIndexEvents) this.#endPass();
    return this.write(waitMs, (db) => {
      this.#behind = true;
      this.#pass ??= { steps: this.#follow(db, waitMs > 0), written };
      const pass = this.#pass;
      if (!transaction(db, () => stepFor(pass.steps, budgetMs).done)) return false;
      this.#behind = written > pass.written;
      this.#pass = undefined;
      return true;
    });
  }

  *#followAll(): Steps {
    this.importLegacy();
    this.#endPass();
    while (!this.#slice(SQLITE.waitMs, 4 * SLICE.workMs)) yield;
  }

  #endPass(): void {
    this.#pass?.steps.return();
    this.#pass = undefined;
  }

  #disconnect(): void {
    this.#endPass();
    attempt(() => this.#db?.close());
    this.#db = undefined;
  }

  /** A write that waits for the disk, and so for all the writes before it. */
  #sync(db: Database): void {
    db.exec(
      "PRAGMA synchronous = FULL; INSERT OR REPLACE INTO observability_schema_versions VALUES ('telemetry.ts', 1)",
    );
    this.#synced = true;
  }

  /** 0 if there is no index. */
  #modifiedAt(): number {
    try {
      return fs.statSync(this.path).mtimeMs;
    } catch (error) {
      if (codeOf(error) !== "ENOENT") this.#note(error);
      return 0;
    }
  }

  /** True if the index lacks over an hour of the log, or over a minute and a mebibyte of it. */
  #isWellBehind(): boolean {
    const modifiedAt = this.#modifiedAt();
    const ageMs = Date.now() - modifiedAt;
    const files = ageMs > MINUTE ? listLogFiles(this.#writer.directory) : [];
    if (modifiedAt ? ageMs > 60 * MINUTE : files[0]?.day !== files.at(-1)?.day) return true;
    return sum(files.slice(-20).map((file) => sizeOf(file.path))) > MIB;
  }

  #hasSources(): boolean {
    const others =
      listLogFiles(this.#writer.directory).length + legacyFiles(this.#core.settings.general.stateRoot).length;
    return others > 0 || fs.existsSync(this.path);
  }

  /** Moves a corrupt index aside, and begins a new one with what can be read of it. */
  #repair(): void {
    const aside = `${this.path}.corrupt-${Date.now()}`;
    this.#disconnect();
    this.#legacySeen.clear();
    for (const suffix of ["-journal", "-wal", "-shm", ""]) {
      if (fs.existsSync(this.path + suffix)) fs.renameSync(this.path + suffix, aside + suffix);
    }
    const saved = this.write(SQLITE.waitMs, (db) => db.exec("PRAGMA synchronous = FULL") ?? salvage(aside, db), false);
    this.#core.failures.report(
      "index",
      `the index was corrupt, and is now ${aside}; ${saved} rows were saved, and the rest is rebuilt from the log`,
    );
  }

  /** A lock is ordinary among several processes. It is reported only with a consequence for the caller, `ifLocked`. */
  #note(error: unknown, ifLocked = ""): void {
    const { failures } = this.#core;
    const trouble = isSqliteError(error, SQLITE.busy) ? "locked" : `failed: ${messageOf(error)}`;
    if (trouble === "locked" && ifLocked) failures.report("index", `the index is locked, so ${ifLocked}`);
    if (trouble !== "locked" && !this.#trouble.startsWith("failed")) failures.report("index", `the index ${trouble}`);
    this.#trouble = trouble;
  }

  /** A pass over the log, newest file first. A .gz cannot be read in short steps, so only a `patient` pass does. */
  *#follow(db: Database, patient: boolean): Steps {
    const files = listLogFiles(this.#writer.directory).reverse();
    // Lines are only nearly in order, and some may be broken.
    let room = this.#core.retention.inForce().maxIndexEvents.value * 1.1 + DISORDER_LINES;
    for (const file of files) {
      if (patient || !file.name.endsWith(".gz")) room -= yield* this.#followFile(db, file, room);
      yield;
    }
    const names = JSON.stringify(files.map(({ name }) => name));
    db.prepare("DELETE FROM telemetry_log_positions WHERE file NOT IN (SELECT value FROM json_each(?))").run(names);
  }

  /**
   * Reads on from the file's stored position, and returns how many lines went in. Before its last `room` lines, which
   * are all that the cap would leave, only agent records are worth reading.
   */
  *#followFile(db: Database, file: LogFile, room: number): Steps<number> {
    const stat = fs.statSync(file.path, { throwIfNoEntry: false });
    const mark = `${stat?.size} ${stat?.mtimeMs}`;
    const known = db.prepare("SELECT * FROM telemetry_log_positions WHERE file = ?").get(file.name);
    if (!stat || known?.finished === mark) return 0;
    const bytes = openLogFile(file);
    try {
      const head = headOf(bytes);
      const offset = known?.head === head && Number(known.offset) <= bytes.size ? Number(known.offset) : 0;
      let [wantedFrom, lines] = [bytes.size, 0];
      const isWorthIt = room > 0 && !this.#isCappedAfter(db, iso(stat.mtimeMs + 50));
      while (isWorthIt && wantedFrom > offset && lines < room) {
        if (lines > 0) yield;
        const start = Math.max(offset, wantedFrom - READ_BLOCK_BYTES);
        lines += countOf(NEWLINE, bytes.read(start, wantedFrom - start));
        wantedFrom = start;
      }
      const inserter = new Inserter(db);
      const save = db.prepare("INSERT OR REPLACE INTO telemetry_log_positions VALUES (?, ?, ?, ?)");
      let [at, trimmedAt] = [offset, this.totals.added];
      for (const { data, end } of blocksForward(bytes, offset, SLICE.blockBytes)) {
        const isWanted = end > wantedFrom || (end === at && isWorthIt);
        if (isWanted) this.#insert(inserter, linesOf(data));
        else if (AGENT_LINE.test(data.toString("latin1")))
          this.#insert(
            inserter,
            linesOf(data).filter((line) => AGENT_LINE.test(line)),
          );
        save.run(file.name, head, end, "");
        at = end;
        yield;
        if (this.totals.added - trimmedAt < SLICE.rows) continue;
        trimmedAt = this.totals.added;
        yield this.#trim(db, inserter.tables);
      }
      save.run(file.name, head, at, mark);
      this.#trim(db, inserter.tables);
      return lines;
    } finally {
      bytes.close();
    }
  }

  #insert(inserter: Inserter, lines: string[]): void {
    for (const line of lines) {
      const record = line ? parseLine(line) : undefined;
      if (!record) continue;
      // A line without a service is another program's, which may not redact.
      const clean = record.service ? record : resanitise(record, this.#core.redactor);
      this.totals.added += inserter.add(clean, record.service ? line.trim() : JSON.stringify(clean));
    }
  }

  /** True if the events table is full of newer rows, so that a row of this time would be deleted at once. */
  #isCappedAfter(db: Database, ts: string): boolean {
    const ask = (figure: string): SqlValue => db.prepare(`SELECT ${figure} AS x FROM ${EVENTS_TABLE}`).get()?.x ?? "";
    return (
      ts < String(ask("min(ts)")) && Number(ask("count(*)")) >= this.#core.retention.inForce().maxIndexEvents.value
    );
  }

  #agentDays(): number {
    return this.#core.retention.inForce({ indexRetentionDays: AGENT_ROW_DAYS }).indexRetentionDays.value;
  }

  /** Applies the limits of age and number. Unless `asked`, not in a root that does not know its writers' limits. */
  #trim(db: Database, tables: string[], asked = false): void {
    const { retention } = this.#core;
    if (!asked && retention.services().length === 0) return;
    const { maxIndexEvents, maxTraceRows, indexRetentionDays } = retention.inForce();
    for (const table of tables) {
      const isEvents = table === EVENTS_TABLE;
      const days = isEvents ? indexRetentionDays.value : this.#agentDays();
      const old = db
        .prepare(`DELETE FROM ${table} WHERE ts < ?`)
        .run(days < NO_LIMIT ? iso(retention.cutoff(days)) : "");
      const excess = `max(0, (SELECT count(*) FROM ${table}) - ${(isEvents ? maxIndexEvents : maxTraceRows).value})`;
      const oldest = `SELECT rowid FROM ${table} ORDER BY ts LIMIT ${excess}`;
      const over = db.prepare(`DELETE FROM ${table} WHERE rowid IN (${oldest})`).run();
      this.totals.deleted += Number(old.changes) + Number(over.changes);
    }
  }
}

function mentionsAgents(file: LogFile): boolean {
  return withLogFile(file, (bytes) => {
    for (const { data } of blocksForward(bytes, 0, READ_BLOCK_BYTES))
      if (AGENT_LINE.test(data.toString("latin1"))) return true;
    return false;
  });
}

/** A table's rows in a range, newest first. Each page is one short statement. */
function* pagesOf(db: Database, table: string, columns: string, range: Range): Generator<Row[]> {
  const present = columnNames(db, table);
  if (!present.includes("ts")) return;
  const line = present.includes("record_json") ? "record_json" : "NULL";
  // Another program may number the rows of each table from 1.
  const id = table === EVENTS_TABLE ? "id" : `iif(${line} IS NULL AND length(id) < 16, '${table}:' || id, id)`;
  const within = `FROM ${table} WHERE ts >= ? AND ts < ?`;
  const pageEnd = db.prepare(`SELECT ts ${within} ORDER BY ts DESC LIMIT 1 OFFSET ${SLICE.rows}`);
  const page = db.prepare(
    `SELECT ${columns} ${id} AS id ${within} AND (? = '' OR ifnull(instr(${line}, ?), 1)) ORDER BY ts DESC`,
  );
  for (let before = `${range.until} `; before > range.since; ) {
    const from = String(pageEnd.get(range.since, before)?.ts ?? range.since);
    yield page.all(from, before, range.needle, range.needle);
    before = from;
  }
}

/** VACUUM is one long step, so a host that serves requests leaves it to a thread. False if that did not work. */
function vacuumInThread(file: string): Promise<boolean> {
  const code = `const { workerData } = process.getBuiltinModule("node:worker_threads");
    const db = new (process.getBuiltinModule("node:sqlite").DatabaseSync)(workerData);
    db.exec("PRAGMA busy_timeout = ${SQLITE.waitMs}; VACUUM");
    db.close();`;
  const { Worker } = process.getBuiltinModule("node:worker_threads");
  return new Promise<boolean>((resolve) => {
    const worker = new Worker(code, { eval: true, workerData: file, execArgv: ["--no-warnings"], env: {} });
    worker.on("error", noop).on("exit", (exitCode) => resolve(exitCode === 0));
  }).catch(() => false);
}

// ── Reading ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// Filters, queries, traces and bundles. Answers come from the log; the index adds only what the log no longer has.

const RECORD_TYPES = ["event", "log", "span", "metric"];
/** Most selective first. */
const TEXT_FILTERS = ["traceId", "runId", "sessionId", "name", "category", "service", "source", "type"] as const;
const FILTER_KEYS = /* @__PURE__ */ [
  "since",
  "until",
  "limit",
  "text",
  "level",
  "failed",
  "minDurationMs",
  "metadata",
].concat(TEXT_FILTERS);
const AGE_UNITS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

interface Criteria extends Range {
  limit: number | undefined;
  /** If there is one, a line without it cannot match. */
  pattern?: RegExp | undefined;
  matches(record: TelemetryRecord): boolean;
}

function timeBound(name: string, value: unknown): string {
  const text = String(value).trim();
  const daysAgo = ["today", "yesterday"].indexOf(text.toLowerCase());
  if (daysAgo >= 0) return iso(Date.now() - (Date.now() % DAY) - daysAgo * DAY);
  // A capital M may mean months, so it is refused.
  const [, age, unit = ""] = /^(\d+(?:\.\d+)?) ?([smhdwSHDW])$/.exec(text) ?? [];
  const epochMs = age ? Math.max(0, Date.now() - Number(age) * (AGE_UNITS[unit.toLowerCase()] ?? 0)) : Number(value);
  const time = age || types.isDate(value) ? attempt(() => iso(epochMs)) : parseTime(text);
  if (!time)
    throw new TypeError(
      `${name} must be a Date, an ISO time, today, yesterday or an age such as 15m or 7d, not "${value}"`,
    );
  return time.startsWith("+") ? "~" : time;
}

/** True if the words, given in lower case, are in a text or a number at any depth. Keys are not searched. */
function holdsText(value: unknown, words: string): boolean {
  if (isObject(value)) return Object.values(value).some((item) => holdsText(item, words));
  return value != null && String(value).toLowerCase().includes(words);
}

function showValue(value: unknown): string {
  return isObject(value) ? JSON.stringify(value) : String(value);
}

function searchable(record: TelemetryRecord): unknown[] {
  const { message, route, sessionId, runId, metadata, events = [] } = record;
  return [
    titleOf(record),
    message,
    route,
    sessionId,
    runId,
    metadata,
    events.map(({ name, attributes }) => [name, attributes]),
  ];
}

/** What a key such as `user.id` names: the attribute of that key, or one within others. */
function attributeAt(attributes: unknown, key: string): unknown {
  if (!isObject(attributes)) return undefined;
  if (Object.hasOwn(attributes, key)) return attributes[key];
  const outer = Object.keys(attributes).filter((start) => key.startsWith(`${start}.`));
  return outer
    .map((start) => attributeAt(attributes[start], key.slice(start.length + 1)))
    .find((it) => it !== undefined);
}

/** A span's events, but for the copies of its logs, which are records of their own. */
function ownEvents(record: TelemetryRecord): SpanEvent[] {
  return (record.events ?? []).filter((event) => !isLogCopy(event));
}

function hasAttribute(record: TelemetryRecord, key: string, text: string): boolean {
  const holds = (attributes: unknown): boolean => {
    const value = attributeAt(attributes, key);
    return value !== undefined && showValue(value) === text;
  };
  // In a filter, `undefined` asks for the records without the attribute.
  if (text === "undefined" && attributeAt(record.metadata, key) === undefined) return true;
  return (
    holds(record.metadata) ||
    holds(agentCallOf(record)?.metadata) ||
    ownEvents(record).some((it) => holds(it.attributes))
  );
}

/** Checks a filter, and makes it ready for use. */
function criteriaOf(filter: Filter = {}): Criteria {
  const demand = (holds: unknown, key: string, expected: string): void => {
    const value = (filter as Dictionary)[key];
    if (value != null && !holds) throw new TypeError(`${key} must be ${expected}, not "${messageOf(value)}"`);
  };
  if (!isObject(filter)) throw new TypeError("a filter must be an object");
  const unknown = Object.keys(filter).find((key) => !FILTER_KEYS.includes(key));
  if (unknown) throw new TypeError(`there is no filter ${unknown}; there are ${FILTER_KEYS.join(", ")}`);
  const { limit, failed, minDurationMs, metadata } = filter;
  demand(Math.floor(Number(limit)) === limit && limit >= 0, "limit", "a whole number");
  demand(RECORD_TYPES.includes(filter.type ?? ""), "type", `one of ${RECORD_TYPES.join(", ")}`);
  demand(typeof failed === "boolean", "failed", "true or false");
  demand(finite(minDurationMs) !== null, "minDurationMs", "a number");
  demand(isObject(metadata), "metadata", "an object");
  for (const key of [...TEXT_FILTERS, "text"] as const) demand(typeof filter[key] === "string", key, "text");
  const level = levelOf(String(filter.level));
  demand(level, "level", `one of ${LOG_LEVELS.join(", ")}`);
  const words = filter.text?.toLowerCase();

  const since = filter.since == null ? "" : timeBound("since", filter.since);
  const until = filter.until == null ? "~" : timeBound("until", filter.until);
  const fields = TEXT_FILTERS.filter((key) => filter[key] != null);
  const attributes = Object.entries(metadata ?? {}).map(([key, value]) => [key, showValue(value)] as const);
  // Text that JSON writes in one way only, and that is no default of an absent key, can be looked for in the raw bytes.
  const texts = fields.map((key) => (key === "name" ? filter.name?.split(".").at(-1) : filter[key]) ?? "");
  const needle = texts.find((text) => /^(?!event$|server$)[\w .:-]+$/.test(text)) ?? "";
  // What a table shows can be asked for: `category.name`, and the start of a trace id.
  const has = (record: TelemetryRecord, key: (typeof fields)[number], text = ""): boolean =>
    record[key] === text ||
    (key === "name" && titleOf(record) === text) ||
    (key === "traceId" && text.length >= 4 && Boolean(record.traceId?.startsWith(text)));
  const matches = (record: TelemetryRecord): boolean =>
    record.ts >= since &&
    record.ts <= until &&
    fields.every((key) => has(record, key, filter[key])) &&
    (failed == null || hasFailed(record) === failed) &&
    (minDurationMs == null || (record.durationMs ?? -Infinity) >= minDurationMs) &&
    (!level || (record.type === "log" && SEVERITY[record.name as LogLevel] >= SEVERITY[level])) &&
    (!words || holdsText(searchable(record), words)) &&
    attributes.every(([key, text]) => hasAttribute(record, key, text));
  const word = words?.match(/[a-z]{3,}/g)?.sort((a, b) => b.length - a.length)[0];
  return {
    since,
    until,
    needle,
    pattern: word ? new RegExp(word, "i") : undefined,
    limit: limit ?? undefined,
    matches,
  };
}

function oldestFirst(a: TelemetryRecord, b: TelemetryRecord): number {
  return compare(a.ts, b.ts) || compare(a.id, b.id);
}

function startNanos(record: TelemetryRecord): bigint {
  const start = record.type === "span" ? attempt(() => BigInt(record.startTimeUnixNano ?? "none")) : undefined;
  return start ?? BigInt(Date.parse(record.ts) || 0) * BigInt(1e6);
}

/** Keeps the newest `limit` of the records that it is offered. */
class Newest {
  /** Once the limit is reached, no record before this time can get in. */
  floor = "";
  readonly #limit: number;
  #records: TelemetryRecord[] = [];
  #charge: ((characters: number) => void) | undefined;

  constructor(limit: number) {
    this.#limit = limit;
  }

  offer(record: TelemetryRecord): void {
    if (record.ts < this.floor) return;
    if (!this.floor && this.#records.length >= 1000) {
      this.#charge ??= answerLimit("give a lower limit, or export the records");
      this.#charge(JSON.stringify(record).length);
    }
    if (this.#records.push(record) >= this.#limit * (this.floor ? 2 : 1)) this.sorted();
  }

  sorted(): TelemetryRecord[] {
    this.#records = this.#records.sort((a, b) => oldestFirst(b, a)).slice(0, this.#limit);
    this.floor = this.#records[this.#limit - 1]?.ts ?? "";
    return this.#records;
  }
}

/** A file to read, and its UTC day if it has one. */
type Source = { day?: string; open(): Bytes };

/** The log files that may hold records of a range, oldest first. */
function logSources(directory: string, { since, until }: Range, failures: Failures): Source[] {
  const all = listLogFiles(directory, failures);
  // As `gzip --keep` leaves it, or gzip at work.
  const isCopy = (file: LogFile): boolean =>
    file.name.endsWith(".gz") &&
    all.some((plain) => `${plain.name}.gz` === file.name && withLogFile(plain, headOf) === withLogFile(file, headOf));
  const files = all.filter(({ day, path }) => {
    if (day !== since.slice(0, 10)) return day > since.slice(0, 10) && day <= until;
    const lastWrite = iso((attempt(() => fs.statSync(path).mtimeMs) ?? 0) + MINUTE);
    return lastWrite >= since || !lastWrite.startsWith(day);
  });
  return files.filter((file) => !isCopy(file)).map((file) => ({ day: file.day, open: () => openLogFile(file) }));
}

/** The blocks that its generators yield are short steps too, so some are empty. */
class Reader {
  /** How many files the latest read opened. */
  filesRead = 0;
  readonly #sources: (range: Range) => Source[];
  readonly #index: () => Index | undefined;
  readonly #counters: { brokenLines: number };

  constructor(sources: (range: Range) => Source[], counters: { brokenLines: number }, index: () => Index | undefined) {
    this.#sources = sources;
    this.#counters = counters;
    this.#index = index;
  }

  *query(filter?: Filter): Steps<TelemetryRecord[]> {
    const criteria = criteriaOf(filter);
    const newest = new Newest(criteria.limit ?? 200);
    if (criteria.limit === 0) return [];
    search: for (const source of this.#begin(criteria).reverse()) {
      if (source.day && source.day < newest.floor.slice(0, 10)) break;
      let older = 0;
      for (const block of this.#read(source, criteria, true)) {
        for (const record of block) {
          older = record.ts < newest.floor ? older + 1 : 0;
          if (criteria.matches(record)) newest.offer(record);
          // A file without a day is a bundle, whose lines may be in any order.
          if (source.day && older > DISORDER_LINES) break search;
        }
        yield;
      }
    }
    const seen = new Set(newest.sorted().map(({ id }) => id));
    const wanted = (id: string, ts: string): boolean => ts >= newest.floor && !seen.has(id) && Boolean(seen.add(id));
    for (const block of this.#indexed({ ...criteria, since: newest.floor || criteria.since }, wanted)) {
      for (const record of block) newest.offer(record);
      yield;
    }
    return newest.sorted();
  }

  /** Every match once, in no promised order. */
  *scan(criteria: Criteria): Generator<TelemetryRecord[]> {
    const sources = this.#begin(criteria);
    const onlyIndexed = new Set<string>();
    for (const [rows] of this.#index()?.rows("", criteria) ?? []) {
      for (const { id } of rows) onlyIndexed.add(String(id));
      yield [];
    }
    for (const source of sources) {
      for (const block of this.#read(source, criteria, false)) {
        if (onlyIndexed.size > 0) for (const { id } of block) onlyIndexed.delete(id);
        yield block.filter(criteria.matches);
      }
    }
    if (onlyIndexed.size > 0) yield* this.#indexed(criteria, (id) => onlyIndexed.delete(id));
  }

  /** The newest `limit` matches, oldest first, or without a limit all in no promised order. */
  *select(filter?: Filter): Generator<TelemetryRecord[]> {
    if (filter?.limit == null) return yield* this.scan(criteriaOf(filter));
    const steps = this.query(filter);
    for (let step = steps.next(); ; step = steps.next()) {
      yield step.done ? step.value.reverse() : [];
      if (step.done) return;
    }
  }

  *trace(traceId: string): Steps<TelemetryRecord[]> {
    const prefix = String(traceId).trim().toLowerCase();
    if (!/^[\da-f]{4,32}$/.test(prefix)) throw new TypeError(`a trace id is 4 to 32 hex digits, not "${traceId}"`);
    const matches = (record: TelemetryRecord): boolean => record.traceId?.startsWith(prefix) ?? false;
    const charge = answerLimit("read a part of the trace with query and its traceId, or export it");
    const records: TelemetryRecord[] = [];
    for (const block of this.scan({ ...criteriaOf(), needle: `"${prefix}`, matches })) {
      charge(JSON.stringify(block).length - 2);
      yield records.push(...block);
    }
    const ids = [...new Set(records.map((record) => record.traceId))].sort();
    if (ids.length > 1) throw new TypeError(`${prefix} starts ${ids.length} trace ids: ${ids.slice(0, 5).join(", ")}`);

    // A record's time is in whole milliseconds. It must not come before the span that it was made in.
    const starts = new Map(
      records.filter(({ type }) => type === "span").map((span) => [span.spanId, startNanos(span)]),
    );
    const timed = records.map((record) => {
      const [own, span = own] = [startNanos(record), starts.get(record.spanId)];
      return { record, at: compare(own, span) > 0 ? own : span, late: Number(record.type !== "span") };
    });
    // Of two spans that start together, the parent ends last.
    timed.sort((a, b) => compare(a.at, b.at) || a.late - b.late || oldestFirst(a.record, b.record) * (a.late ? 1 : -1));
    return timed.map(({ record }) => record);
  }

  #begin(range: Range): Source[] {
    this.#counters.brokenLines = 0;
    this.filesRead = 0;
    return this.#sources(range);
  }

  *#read(source: Source, { needle, pattern }: Criteria, backward: boolean): Generator<TelemetryRecord[]> {
    const bytes = source.open();
    this.filesRead++;
    try {
      const blocks = backward ? blocksBackward(bytes, READ_BLOCK_BYTES) : blocksForward(bytes, 0, READ_BLOCK_BYTES);
      for (const { data } of blocks) {
        const records: TelemetryRecord[] = [];
        for (const line of linesOf(data, needle)) {
          if (pattern?.test(line) === false) continue;
          const record = line && parseLine(line);
          if (record) records.push(record);
          else if (line.trim()) this.#counters.brokenLines++;
        }
        yield backward ? records.reverse() : records;
      }
    } finally {
      bytes.close();
    }
  }

  /** The index's matches whose ids are `wanted`. */
  *#indexed(criteria: Criteria, wanted: (id: string, ts: string) => boolean): Generator<TelemetryRecord[]> {
    for (const [rows, table] of this.#index()?.rows("*,", criteria) ?? []) {
      const records = rows.flatMap((row) => (wanted(String(row.id), String(row.ts)) && recordOf(row, table)) || []);
      yield records.filter(criteria.matches);
    }
  }
}

function bundleDirectory(stateRoot: string): string {
  return path.join(stateRoot, "exports", "telemetry");
}

/** Sorts on disk: the lines go to a scratch file as they come, and only their times and places stay in memory. */
function* writeBundle(reader: Reader, filter: Filter | undefined, { settings, redactor }: Core): Steps<Bundle> {
  criteriaOf(filter);
  const places = new Map<number, number[]>();
  let [eventCount, size] = [0, 0];
  function* writeUnsorted(scratch: number): Steps {
    for (const block of reader.select(filter)) {
      const lines = block.map((record) => `${JSON.stringify(resanitise(record, redactor, MAX_LINE_BYTES, true))}\n`);
      for (const [i, line] of lines.entries()) {
        // By second, so that no one sort is long.
        const time = Date.parse(block[i]?.ts ?? "") || 0;
        const second = places.get(Math.floor(time / 1000)) ?? [];
        places.set(Math.floor(time / 1000), second);
        second.push(time, size, Buffer.byteLength(line));
        size += second.at(-1) ?? 0;
      }
      eventCount += lines.length;
      yield fs.writeFileSync(scratch, lines.join(""));
    }
  }
  function* writeSorted(scratch: Bytes, fd: number): Steps {
    let pending = "";
    for (const key of Float64Array.from(places.keys()).sort()) {
      const second = places.get(key) ?? [];
      const order = Array.from({ length: second.length / 3 }, (_, i) => 3 * i);
      for (const at of order.sort((a, b) => (second[a] ?? 0) - (second[b] ?? 0))) {
        pending += scratch.read(second[at + 1] ?? 0, second[at + 2] ?? 0);
        if (pending.length < BUFFER_BYTES) continue;
        yield fs.writeFileSync(fd, pending);
        pending = "";
      }
    }
    fs.writeFileSync(fd, pending);
  }
  const fileAt = (epochMs: number): string => {
    const name = `app-telemetry-${iso(epochMs).replace(/[:.]/g, "-")}.jsonl`;
    return path.join(bundleDirectory(settings.general.stateRoot), name);
  };
  let epochMs = Date.now();
  while (fs.existsSync(fileAt(epochMs))) epochMs++;
  const file = fileAt(epochMs);
  const fd = openPrivate(file, "wx");
  let scratch: number | undefined;
  try {
    scratch = openPrivate(`${file}.part`, "w+");
    remove(`${file}.part`);
    yield* writeUnsorted(scratch);
    yield* writeSorted(fileBytes(scratch, noop), fd);
  } catch (error) {
    remove(file);
    throw error;
  } finally {
    fs.closeSync(fd);
    // Freeing a large file's space takes a while, so it is left to another thread.
    if (scratch !== undefined) fs.close(scratch, noop);
  }
  return { path: file, fileCount: reader.filesRead, eventCount, sizeBytes: sizeOf(file) };
}

// ── Forgetting ──────────────────────────────────────────────────────────────────────────────────────────────────────
// Deleting on purpose. A line is blanked where it stands, so that other processes can go on writing and reading.

/** Says what is to stand in a record's place: nothing (null), the record without a forgotten log's copy, or itself. */
type Edit = (record: TelemetryRecord) => TelemetryRecord | null;

function forgetInFile(file: LogFile, edit: Edit, all: boolean, words: string[]): void {
  const isPacked = file.name.endsWith(".gz");
  const content =
    isPacked && !all ? process.getBuiltinModule("node:zlib").gunzipSync(fs.readFileSync(file.path)) : undefined;
  // Reading takes a file that it cannot open as a broken line. Here that must be an error.
  fs.accessSync(file.path, fs.constants.R_OK);
  const bytes = content ? memoryBytes(content) : openLogFile(file);
  let changed = false;
  try {
    for (const { data, end } of blocksForward(bytes, 0, READ_BLOCK_BYTES)) {
      // A last line without its newline lies after `end`.
      let at = data.at(-1) === NEWLINE ? end - data.length : end;
      for (const line of data.toString("latin1").split("\n")) {
        const decoded = Buffer.from(line, "latin1").toString();
        const record = parseLine(decoded);
        // What a crash left of a line is known by its words. The last line may still be growing.
        const isTorn =
          !record && at < end && words.length > 0 && words.every((word) => decoded.toLowerCase().includes(word));
        const kept = isTorn ? null : record && edit(record);
        if (kept !== record && !all) {
          const text = kept ? JSON.stringify(kept) : "";
          const room = line.length - Buffer.byteLength(text);
          const padded = room >= 0 ? text + " ".repeat(room) : " ".repeat(line.length);
          if (content) content.write(padded, at);
          else overwrite(file.path, at, padded);
          changed = true;
        }
        at += line.length + 1;
      }
    }
  } finally {
    bytes.close();
  }
  if (all) fs.rmSync(file.path, { force: true });
  else if (content && changed) replaceFile(file.path, process.getBuiltinModule("node:zlib").gzipSync(content));
}

function forgetInIndex(db: Database, edit: Edit, all: boolean): void {
  db.exec("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON");
  const note = db.prepare("INSERT OR IGNORE INTO observability_imports VALUES (?, '', ?)");
  transaction(db, () => {
    for (const table of Object.keys(TABLES)) {
      const changes: [SqlValue, TelemetryRecord | null][] = [];
      // Ids count up, so a log comes before the span that holds its copy.
      for (const row of db.prepare(`SELECT rowid AS "forget.rowid", * FROM ${table} ORDER BY ts, id`).iterate()) {
        const record = recordOf(row, table);
        const kept = record && edit(record);
        if ((kept === null || all) && row.record_json === null) note.run(forgottenKey(table, row), iso(Date.now()));
        if (kept !== record || all) changes.push([row["forget.rowid"] ?? null, kept ?? null]);
      }
      const update = db.prepare(`UPDATE ${table} SET record_json = ? WHERE rowid = ?`);
      const drop = db.prepare(`DELETE FROM ${table} WHERE rowid = ?`);
      for (const [rowid, kept] of changes) {
        if (kept) update.run(JSON.stringify(kept), rowid);
        else drop.run(rowid);
      }
    }
  });
  // Free pages may hold rows that the caps pushed out earlier.
  db.exec("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)");
}

/** A field that is left undefined by mistake must not widen what is deleted. */
function checkForgetFilter(given: unknown): { all: boolean; matches: Criteria["matches"]; words: string[] } {
  const { all, ...filter } = isObject(given) ? given : ({} as Dictionary);
  const { matches } = criteriaOf(filter);
  const { metadata, ...fields } = filter;
  const conditions = [...Object.entries(fields), ...Object.entries(metadata ?? {})];
  const [empty] = conditions.find(([, value]) => value == null || value === "") ?? [];
  if (empty !== undefined) throw new TypeError(`forget was given no value for ${empty}`);
  if ("limit" in filter) throw new TypeError("forget takes no limit");
  const hasFilter = conditions.length > 0;
  if (all === true ? hasFilter : !hasFilter) throw new TypeError("forget needs either a filter, or all and no filter");
  const words = conditions.flatMap(([key, value]) =>
    /^(since|until|failed|level|minDurationMs)$/.test(key) ? [] : showValue(value).toLowerCase(),
  );
  return { all: all === true, matches, words };
}

function forget(given: unknown, { writer, settings }: Engine, index: Index): Forgotten {
  const { all, matches, words } = checkForgetFilter(given);
  const ids = new Set<string>();
  const logs = new Set<string>();
  const edit: Edit = (record) => {
    if (matches(record)) {
      ids.add(record.id);
      if (record.type === "log" && record.spanId) logs.add(`${record.spanId} ${record.message || record.name}`);
      return null;
    }
    const isForgotten = ({ name, attributes }: SpanEvent): boolean => {
      const log = {
        ...newRecord("log", "log", `${attributes?.["log.level"]}`, record),
        ts: record.ts,
        message: name,
        metadata: attributes,
      };
      return logs.has(`${record.spanId} ${name}`) || matches(log);
    };
    const events = record.events?.filter((event) => !(isLogCopy(event) && isForgotten(event)));
    return events && events.length !== record.events?.length ? { ...record, events } : record;
  };
  const untouched: string[] = [];
  const tryIn = (file: string, step: () => void): void => {
    try {
      step();
    } catch (error) {
      if (!isMissing(error)) untouched.push(`${file} could not be changed: ${messageOf(error)}`);
    }
  };
  // The log first, or the index could read a record again.
  tryIn(writer.directory, () => fs.readdirSync(writer.directory));
  for (const file of listLogFiles(writer.directory)) tryIn(file.path, () => forgetInFile(file, edit, all, words));
  // This takes over what legacy databases hold, so that it cannot turn up afterwards.
  index.importLegacy();
  tryIn(
    index.path,
    () => fs.statSync(index.path) && index.write(5 * SQLITE.waitMs, (db) => forgetInIndex(db, edit, all)),
  );

  const { stateRoot } = settings.general;
  if (all) for (const file of filesIn(outboxDirectory(stateRoot))) tryIn(file, () => fs.unlinkSync(file));
  const places = {
    "the outbox, which only `all` empties": filesIn(outboxDirectory(stateRoot)),
    bundles: filesIn(bundleDirectory(stateRoot)),
    "legacy databases": legacyFiles(stateRoot),
    "corrupt copies of the index": filesIn(path.dirname(index.path)).filter((file) => file.includes(".db.corrupt-")),
  };
  for (const [place, [first, ...more]] of Object.entries(places)) {
    if (first) untouched.push(`${place}: ${more.length + 1} in ${path.dirname(first)}`);
  }
  return {
    records: ids.size,
    untouched: [...untouched, "spans that are still open, and whatever an endpoint has received"],
  };
}

// ── Summary ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// One pass over records gives every figure. Only durations are kept, as exact percentiles need them.

const MAX_GROUPS = 2000;
const MAX_RUNS = 100_000;
const TOP_TRACES = 10;

/** Values by key. Past the limit, new keys share the one called "(other)". */
class Groups<T> {
  readonly #values = new Map<string, T>();
  readonly #make: () => T;
  readonly #limit: number;

  constructor(make: () => T, limit = MAX_GROUPS) {
    this.#make = make;
    this.#limit = limit;
  }

  get(key: string): T {
    const known = this.#values.get(key) ?? (this.#values.size >= this.#limit ? this.#values.get("(other)") : undefined);
    if (known) return known;
    const value = this.#make();
    this.#values.set(this.#values.size < this.#limit ? key : "(other)", value);
    return value;
  }

  /** A row for each key, by `rank` from high to low and then by key. */
  rows<R>(toRow: (key: string, value: T) => R, rank: (value: T) => number = () => 0): R[] {
    const entries = [...this.#values].sort(([a, x], [b, y]) => rank(y) - rank(x) || compare(a, b));
    return entries.map(([key, value]) => toRow(key, value));
  }
}

class Calls {
  count = 0;
  errors = 0;
  readonly durations: number[] = [];

  add(failed: boolean, durationMs: number | null = null): void {
    this.count++;
    if (failed) this.errors++;
    if (durationMs !== null) this.durations.push(durationMs);
  }
}

class Spending {
  /** Of the calls that gave a duration. */
  readonly timed = { outputTokens: 0, ms: 0 };
  /** All input, also where a caller left the cached tokens out of `inputTokens`. */
  promptTokens = 0;
  readonly #spend = { calls: 0, inputTokens: 0, outputTokens: 0, cachedInputTokens: 0, cacheWriteTokens: 0, cost: 0 };

  add(record: TelemetryRecord): void {
    const keys = [INPUT_TOKENS, OUTPUT_TOKENS, CACHE_READ_TOKENS, CACHE_WRITE_TOKENS, "cost"];
    const [input = 0, output = 0, read = 0, written = 0, cost = 0] = keys.map((key) => amountOf(record, key));
    const spend = this.#spend;
    spend.calls++;
    spend.inputTokens += input;
    spend.outputTokens += output;
    spend.cachedInputTokens += read;
    spend.cacheWriteTokens += written;
    spend.cost += cost;
    this.promptTokens += read + written > input ? input + read + written : input;
    if (record.durationMs === null || record.durationMs <= 0) return;
    this.timed.outputTokens += output;
    this.timed.ms += record.durationMs;
  }

  get spend(): Spend {
    return { ...this.#spend, cost: roundSum(this.#spend.cost) };
  }
}

class MetricTotal {
  kind = "";
  unit = "";
  count = 0;
  #sum = 0;
  #min = Infinity;
  #max = -Infinity;
  /** Of a gauge, for each series. */
  readonly #readings = new Groups(() => ({ order: "", value: 0 }), MAX_SERIES);
  /** Of a histogram, by their bounds, which may differ from one run to the next. */
  readonly #buckets = new Groups(() => ({ low: 0, high: 0, count: 0 }));

  add({ kind, unit, count, value, metadata, ts, id, buckets, min, max }: TelemetryRecord): void {
    this.kind = `${kind}`;
    this.unit ||= `${unit ?? ""}`;
    this.count += count ?? 0;
    const latest = kind === "gauge" ? this.#readings.get(JSON.stringify(metadata)) : undefined;
    if (!latest) this.#sum += value ?? 0;
    else if (ts + id > latest.order) Object.assign(latest, { order: ts + id, value: value ?? 0 });
    if (
      !Array.isArray(buckets?.counts) ||
      !Array.isArray(buckets.bounds) ||
      toNumber(min) === null ||
      toNumber(max) === null
    )
      return;
    this.#min = Math.min(this.#min, Number(min));
    this.#max = Math.max(this.#max, Number(max));
    for (const [i, inBucket] of buckets.counts.entries()) {
      const [low, high] = [toNumber(buckets.bounds[i - 1]) ?? -Infinity, toNumber(buckets.bounds[i]) ?? Infinity];
      const bucket = this.#buckets.get(`${low} ${high}`);
      Object.assign(bucket, { low, high, count: bucket.count + (toNumber(inBucket) ?? 0) });
    }
  }

  get value(): number {
    return roundSum(this.#sum + sum(this.#readings.rows((_, { value }) => value)));
  }

  /** Takes a bucket's values to be spread evenly, as Prometheus does, but not past the least and the greatest. */
  estimates(): Percentiles | undefined {
    const buckets = this.#buckets.rows((_, { low, high, count }) => ({
      low: Math.max(low, this.#min),
      high: Math.min(high, this.#max),
      count,
    }));
    const total = sum(buckets.map(({ count }) => count));
    if (total === 0) return undefined;
    const countUpTo = (value: number): number =>
      sum(
        buckets.map(({ low, high, count }) =>
          value >= high ? count : value <= low ? 0 : (count * (value - low)) / (high - low),
        ),
      );
    const at = (share: number): number => {
      let [low, high] = [this.#min, this.#max];
      for (let i = 0; i < 50; i++) {
        if (countUpTo((low + high) / 2) < share * total) low = (low + high) / 2;
        else high = (low + high) / 2;
      }
      return Math.min(Math.max(Number(high.toPrecision(6)), this.#min), this.#max);
    };
    return { p50: at(0.5), p95: at(0.95), p99: at(0.99), max: this.#max };
  }
}

/** Rounds away the last digits of a sum, which depend on the order of its terms. */
function roundSum(total: number): number {
  return Number.isInteger(total) ? total : Number(total.toPrecision(12));
}

/** Hoare's selection: the value that sorting would put at `rank`. It reorders from `low` on, in linear time. */
function valueAtRank(values: number[], rank: number, low: number): number | null {
  for (let [left, right] = [low, values.length - 1]; left < right && rank >= low; ) {
    const pivot = values[left + Math.floor(Math.random() * (right - left))] ?? 0;
    let [i, j] = [left, right];
    while (i <= j) {
      while ((values[i] ?? pivot) < pivot) i++;
      while ((values[j] ?? pivot) > pivot) j--;
      if (i > j) break;
      const moved = values[i] ?? 0;
      values[i++] = values[j] ?? 0;
      values[j--] = moved;
    }
    if (j < rank) left = i;
    if (rank < i) right = j;
  }
  return values[rank] ?? null;
}

/** Sorting half a million durations would stop the host for too long. */
function percentiles(values: number[]): Percentiles {
  const [p50 = 0, p95 = 0, p99 = 0, max = 0] = [50, 95, 99, 100].map(
    (percent) => Math.ceil((percent * values.length) / 100) - 1,
  );
  return {
    p50: valueAtRank(values, p50, 0),
    p95: valueAtRank(values, p95, p50 + 1),
    p99: valueAtRank(values, p99, p95 + 1),
    max: valueAtRank(values, max, p99 + 1),
  };
}

/** Keeps the best few traces, each by its best record. `order` puts the better of two records first. */
function topTraces(order: (a: TelemetryRecord, b: TelemetryRecord) => number): {
  offer(record: TelemetryRecord): void;
  rows(): TraceBrief[];
} {
  let best: TelemetryRecord[] = [];
  return {
    offer(record: TelemetryRecord): void {
      const rival = best.find(({ traceId }) => traceId === record.traceId) ?? best[TOP_TRACES - 1];
      if (rival && order(record, rival) >= 0) return;
      best = [record, ...best.filter((other) => other !== rival)].sort(order);
    },
    rows: (): TraceBrief[] =>
      best.map((record) => {
        const { traceId = "", ts, durationMs, message = record.metadata?.error ?? "" } = record;
        return { traceId, ts, name: titleOf(record), durationMs, message: typeof message === "string" ? message : "" };
      }),
  };
}

/** The part of a summary that comes from agent events. */
class AgentFigures {
  readonly total = new Spending();
  readonly #models = new Groups(() => new Spending());
  readonly #sessions = new Groups(() => new Spending(), MAX_RUNS);
  readonly #days = new Groups(() => new Spending());
  readonly #tools = new Groups(() => new Calls());
  readonly #runs = new Groups(() => ({ turns: 0, steps: 0, ms: 0 }), MAX_RUNS);
  readonly #shares: number[] = [];
  readonly #compactions = { count: 0, tokensSaved: 0 };

  add(record: TelemetryRecord): void {
    const nameOf = (key: string): string => messageOf(record.metadata?.[key] ?? "unknown");
    if (record.name === "usage") {
      const session = this.#sessions.get(record.sessionId ?? "(none)");
      const day = this.#days.get(record.ts.slice(0, 10));
      for (const spending of [this.total, this.#models.get(nameOf(MODEL)), session, day]) spending.add(record);
      // Usage without a runId is a run of its own.
      const run = this.#runs.get(record.runId ?? record.id);
      run.turns += amountOf(record, "turnCount");
      run.steps += amountOf(record, "stepCount");
      run.ms += record.durationMs ?? 0;
    } else if (record.name === "tool_call") {
      this.#tools.get(nameOf(TOOL)).add(hasFailed(record), record.durationMs);
    } else if (record.name === "context") {
      const share = contextShare(record);
      if (share !== null) this.#shares.push(share);
    } else if (record.name === "compaction") {
      this.#compactions.count++;
      this.#compactions.tokensSaved += tokensSaved(record);
    }
  }

  figures(): Pick<Summary, "models" | "sessions" | "days" | "tools" | "context" | "compactions" | "loop"> {
    const byCost = ({ spend }: Spending): number => spend.cost;
    const runs = this.#runs.rows((_, run) => run);
    const durations = runs.map(({ ms }) => roundSum(ms)).filter(Boolean);
    return {
      models: this.#models.rows((model, { spend, timed, promptTokens }) => {
        const tokensPerSecond = finite((timed.outputTokens * 1000) / roundSum(timed.ms));
        return { model, ...spend, cacheHitRate: finite(spend.cachedInputTokens / promptTokens), tokensPerSecond };
      }, byCost),
      sessions: this.#sessions.rows((sessionId, { spend }) => ({ sessionId, ...spend }), byCost),
      days: this.#days.rows((day, { spend }) => ({ day, ...spend })),
      tools: this.#tools.rows((tool, { count, errors, durations }) => {
        return { tool, calls: count, errors, successRate: (count - errors) / count, ...percentiles(durations) };
      }, byCount),
      context: {
        samples: this.#shares.length,
        over80Percent: this.#shares.filter((share) => share > 0.8).length,
        ...percentiles(this.#shares),
      },
      compactions: this.#compactions,
      loop: {
        runs: runs.length,
        turnsPerRun: finite(sum(runs.map(({ turns }) => turns)) / runs.length),
        stepsPerRun: finite(sum(runs.map(({ steps }) => steps)) / runs.length),
        over10Minutes: durations.filter((ms) => ms > 10 * MINUTE).length,
        ...percentiles(durations),
      },
    };
  }
}

function byCount({ count }: { count: number }): number {
  return count;
}

/** A round length that cuts a stretch of time into at most about a hundred steps. */
function stepLength(spanMs: number): number {
  return MINUTE * ([1, 5, 15, 30, 60, 180, 360, 720].find((size) => size * MINUTE * 100 > spanMs) ?? 1440);
}

function activityOf(minutes: Groups<Calls>, since: string): Summary["activity"] {
  const counts = minutes.rows((minute, calls) => ({ at: Date.parse(`${minute}Z`), calls })).filter(({ at }) => at);
  const stepMs = stepLength((counts.at(-1)?.at ?? 0) - (Date.parse(since) || (counts[0]?.at ?? 0)));
  const steps = new Groups(() => ({ count: 0, errors: 0 }), Infinity);
  for (const { at, calls } of counts) {
    const step = steps.get(iso(at - (at % stepMs)));
    step.count += calls.count;
    step.errors += calls.errors;
  }
  return { stepMs, steps: steps.rows((start, step) => ({ start, ...step })) };
}

function* summarise(
  reader: Reader,
  filter: Filter | undefined,
  onRecord: (record: TelemetryRecord) => void = noop,
): Steps<Summary> {
  const criteria = criteriaOf(filter);
  const all = new Calls();
  const counts = { events: 0, logs: 0, spans: 0, metrics: 0 };
  const minutes = new Groups(() => new Calls(), 200_000);
  const operations = { event: new Groups(() => new Calls()), span: new Groups(() => new Calls()) };
  const extensions = new Groups(() => new Calls());
  const metrics = new Groups(() => new MetricTotal());
  const agents = new AgentFigures();
  const failedTraces = topTraces((a, b) => oldestFirst(b, a));
  const failedSpans = topTraces((a, b) => oldestFirst(b, a));
  const slowTraces = topTraces((a, b) => (b.durationMs ?? 0) - (a.durationMs ?? 0) || oldestFirst(b, a));

  const add = (record: TelemetryRecord): void => {
    onRecord(record);
    if (record.type === "metric") {
      counts.metrics++;
      metrics.get(`${record.name}\n${record.kind}`).add(record);
      return;
    }
    const failed = hasFailed(record);
    const extensionId = record.metadata?.extensionId;
    const call = agentCallOf(record);
    if (call) agents.add(call);
    all.add(failed);
    minutes.get(record.ts.slice(0, 16)).add(failed);
    if (failed && record.traceId) failedTraces.offer(record);
    if (record.type === "log") {
      counts.logs++;
    } else if (record.type === "span") {
      counts.spans++;
      operations.span.get(record.name).add(failed, record.durationMs);
      if (record.traceId) slowTraces.offer(record);
      if (record.traceId && failed) failedSpans.offer(record);
    } else {
      counts.events++;
      operations.event.get(titleOf(record)).add(failed, record.durationMs);
      if (typeof extensionId === "string") extensions.get(extensionId).add(failed);
    }
  };
  for (const block of reader.scan(criteria)) yield block.forEach(add);

  const operationsOf = (type: "span" | "event"): Summary["operations"] =>
    operations[type].rows((name, { count, errors, durations }) => ({
      name,
      type,
      count,
      errors,
      ...percentiles(durations),
    }));
  const { errors } = all;
  const spans = operationsOf("span");
  yield;
  const events = operationsOf("event");
  yield;
  return {
    totals: {
      records: all.count + counts.metrics,
      ...counts,
      errors,
      errorRate: errors / (all.count || 1),
      ...agents.total.spend,
    },
    activity: activityOf(minutes, criteria.since),
    operations: [...spans, ...events].sort((a, b) => b.count - a.count),
    // A span says more of a failure than an event or a log after it does.
    failedTraces: failedTraces
      .rows()
      .map((row) => failedSpans.rows().find(({ traceId }) => traceId === row.traceId) ?? row),
    slowTraces: slowTraces.rows(),
    ...agents.figures(),
    metrics: metrics.rows((key, total) => {
      const { kind, unit, count, value } = total;
      return { name: key.split("\n")[0] ?? "", kind, unit, count, value, ...total.estimates() };
    }),
    extensions: extensions.rows((extensionId, { count, errors }) => ({ extensionId, count, errors }), byCount),
  };
}

// ── Lint ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// Finds names in recorded data that will make it hard to search, or costly in a back end.

/** OpenTelemetry's deprecated attribute names, and their successors. */
const DEPRECATED: Record<string, string> = {
  "code.filepath": "code.file.path",
  "code.function": "code.function.name",
  "code.lineno": "code.line.number",
  "db.name": "db.namespace",
  "db.operation": "db.operation.name",
  "db.sql.table": "db.collection.name",
  "db.statement": "db.query.text",
  "db.system": "db.system.name",
  "deployment.environment": "deployment.environment.name",
  "gen_ai.system": "gen_ai.provider.name",
  "gen_ai.usage.completion_tokens": OUTPUT_TOKENS,
  "gen_ai.usage.prompt_tokens": INPUT_TOKENS,
  "http.client_ip": "client.address",
  "http.flavor": "network.protocol.version",
  "http.host": "server.address",
  "http.method": "http.request.method",
  "http.scheme": "url.scheme",
  "http.status_code": "http.response.status_code",
  "http.target": "url.path and url.query",
  "http.url": "url.full",
  "http.user_agent": "user_agent.original",
  "net.host.name": "server.address",
  "net.host.port": "server.port",
  "net.peer.ip": "network.peer.address",
  "net.peer.name": "server.address or client.address",
  "net.peer.port": "server.port or client.port",
  "net.transport": "network.transport",
};
const ID_IN_NAME =
  /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}|(?<![a-z\d])(?=[a-f]{0,40}\d)[\da-f]{12,}|\d{4,}|(?<=\/)\d+\b/gi;
const MANY = { categories: 50, values: 100 };

type Finding = { rule: string; name: string; advice: string };

function lint(blocks: Iterable<TelemetryRecord[]>): Finding[] {
  const sets = (): Groups<Set<string>> => new Groups(() => new Set<string>(), 20_000);
  const seen = { spellings: sets(), types: sets(), ids: sets(), values: sets(), deprecated: sets() };
  const note = (groups: Groups<Set<string>>, key: string, value: string): void => {
    const values = groups.get(key);
    if (values.size <= MANY.values) values.add(value);
  };
  const noteName = (what: string, name: string): void => {
    const pattern = name.replace(ID_IN_NAME, "{id}");
    if (pattern !== name) note(seen.ids, `${what} ${pattern}`, name);
    else note(seen.spellings, `${what} ${name.toLowerCase().replace(/[\s._-]/g, "")}`, name);
  };
  for (const record of eachOf(blocks)) {
    noteName(record.type, titleOf(record));
    if (record.type === "event") note(seen.values, "category", record.category);
    if (record.type === "metric") note(seen.types, `metric ${record.name}`, `${record.kind}`);
    for (const [key, value] of Object.entries(record.metadata ?? {})) {
      noteName("attribute", key);
      if (Object.hasOwn(DEPRECATED, key)) note(seen.deprecated, key, key);
      if (value !== null && value !== REDACTED) note(seen.types, key, Array.isArray(value) ? "array" : typeof value);
      if (record.type === "metric") note(seen.values, `${key} of metric ${record.name}`, JSON.stringify(value));
    }
  }
  const check = (
    rule: string,
    groups: Groups<Set<string>>,
    advise: (values: string[], name: string) => string | false,
  ): Finding[] =>
    groups
      .rows((name, values) => ({ rule, name, advice: (name !== "(other)" && advise([...values].sort(), name)) || "" }))
      .filter(({ advice }) => advice);
  return [
    ...check("deprecated", seen.deprecated, (_, name) => `use ${DEPRECATED[name]}`),
    ...check("spellings", seen.spellings, (names) => names.length > 1 && `choose one of ${names.join(", ")}`),
    ...check("types", seen.types, (kinds) => kinds.length > 1 && `choose one of ${kinds.join(", ")}`),
    ...check("id-in-name", seen.ids, (names, pattern) => {
      // One name such as ed25519 is a word.
      return (names.length > 1 || !/[a-z]\{id\}/i.test(pattern)) && "move the id into an attribute";
    }),
    ...check("cardinality", seen.values, (values, name) => {
      const most = name === "category" ? MANY.categories : MANY.values;
      return values.length > most && `over ${most} values; put what varies in an event's or a span's attributes`;
    }),
  ];
}

// ── Views ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// Figures as people read them, and a trace as a tree. The page and the command line both draw from these.

/** A value, or one that leads on. `link` is a part of the page's query string. */
type Cell = string | { text: string; link: Record<string, string> };

/** Columns whose heading starts with `>` hold figures, and are aligned right. */
interface Table {
  title: string;
  head: string[];
  rows: Cell[][];
}

function showNumber(value: number | null): string {
  if (value === null) return "–";
  const rounded = Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3));
  return String(rounded).replace(/(?<!\.\d*)\B(?=(\d{3})+$)/g, ",");
}

function showMs(ms: number | null): string {
  if (ms === null) return "–";
  return ms < 1000
    ? `${showNumber(ms)} ms`
    : ms < 2 * MINUTE
      ? `${showNumber(ms / 1000)} s`
      : `${showNumber(ms / MINUTE)} min`;
}

function showShare(share: number | null): string {
  return share === null ? "–" : `${showNumber(share * 100)}%`;
}

function showCost(cost: number): string {
  return cost.toFixed(cost > 0 && cost < 0.1 ? 4 : 2);
}

function showBytes(bytes: number): string {
  return bytes < MIB ? `${showNumber(bytes / KIB)} KiB` : `${showNumber(bytes / MIB)} MiB`;
}

function showTime(ts: string): string {
  return ts.slice(0, 19).replace("T", " ");
}

function traceCell(traceId: string | undefined): Cell {
  return traceId ? { text: traceId.slice(0, 12), link: { trace: traceId } } : "";
}

/** A name that leads to its records, unless it is one such as "(other)". */
function nameCell(text: string, link: Record<string, string>): Cell {
  return /^\((other|none)\)$/.test(text) ? text : { text, link };
}

function showAmount(value: number | null | undefined, unit: string): string {
  if (value == null) return "–";
  return unit === "s" || unit === "ms"
    ? showMs(unit === "s" ? value * 1000 : value)
    : `${showNumber(value)} ${unit}`.trim();
}

function clip(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, "")}…` : text;
}

/** A record's message and values on one line. */
function detailsOf({ message, status, count, value, route, metadata }: TelemetryRecord): string {
  const fields = Object.entries({ route, status, count, value, ...metadata });
  const shown = fields.filter(([key, field]) => field !== null && !/^exception\.(stacktrace|message)$/.test(key));
  // The session's id would push the model or the tool out of sight.
  shown.sort(([a], [b]) => Number(a === "gen_ai.conversation.id") - Number(b === "gen_ai.conversation.id"));
  return [message ?? [], ...shown.map(([key, field]) => `${key}=${showValue(field)}`)].flat().join(" ");
}

function recordTable(records: TelemetryRecord[]): Table {
  const rows = records.map((record) => {
    const outcome = hasFailed(record) ? "failed" : record.outcome === "interrupted" ? "interrupted" : "";
    const duration = record.durationMs === null ? "" : showMs(record.durationMs);
    const details = clip(detailsOf(record), 160);
    return [showTime(record.ts), record.type, titleOf(record), duration, outcome, traceCell(record.traceId), details];
  });
  return { title: "Records", head: ["Time (UTC)", "Type", "Name", ">Duration", "Outcome", "Trace", "Details"], rows };
}

/** Labels with their values. */
function headlines({ totals, loop, context, compactions }: Summary): Record<"all" | "agent", [string, string][]> {
  const all: [string, string][] = [
    ["Records", showNumber(totals.records)],
    ["Spans", showNumber(totals.spans)],
    ["Errors", showNumber(totals.errors)],
    ["Error rate", showShare(totals.errorRate)],
  ];
  if (totals.calls > 0)
    all.push(["Tokens", showNumber(totals.inputTokens + totals.outputTokens)], ["Cost", showCost(totals.cost)]);
  const agent: [string, string][] = [
    ["Runs", showNumber(loop.runs)],
    ["Turns a run", showNumber(loop.turnsPerRun)],
    ["Steps a run", showNumber(loop.stepsPerRun)],
    ["Run p50", showMs(loop.p50)],
    ["Run p95", showMs(loop.p95)],
    ["Runs over 10 min", showNumber(loop.over10Minutes)],
    ["Context p50", showShare(context.p50)],
    ["Context peak", showShare(context.max)],
    ["Context over 80%", `${showNumber(context.over80Percent)} of ${showNumber(context.samples)}`],
    ["Compactions", showNumber(compactions.count)],
    ["Tokens saved", showNumber(compactions.tokensSaved)],
  ];
  return { all, agent: loop.runs + context.samples + compactions.count > 0 ? agent : [] };
}

type TableName =
  "operations" | "failed" | "slow" | "models" | "tools" | "days" | "sessions" | "histograms" | "metrics" | "extensions";

function summaryTables(summary: Summary): Record<TableName, Table> {
  const table = <T>(title: string, head: string, items: T[], cells: (item: T) => Cell[]): Table => {
    const cut = items.length > 30 ? ` (30 of ${showNumber(items.length)})` : "";
    return { title: title + cut, head: head.split(","), rows: items.slice(0, 30).map(cells) };
  };
  const times = ({ p50, p95, p99, max }: Percentiles): string[] => [p50, p95, p99, max].map(showMs);
  const spend = ({ calls, inputTokens, outputTokens, cost }: Spend): string[] => {
    return [...[calls, inputTokens, outputTokens].map(showNumber), showCost(cost)];
  };
  const trace = ({ traceId, name, ts, durationMs }: TraceBrief): Cell[] => [
    traceCell(traceId),
    name,
    showTime(ts),
    showMs(durationMs),
  ];
  const [TIMES, SPEND, TRACE] = [
    ">p50,>p95,>p99,>Max",
    ">Calls,>Input,>Output,>Cost",
    "Trace,Name,Time (UTC),>Duration",
  ];
  return {
    operations: table("Operations", `Name,Type,>Count,>Errors,${TIMES}`, summary.operations, (row) => {
      return [
        nameCell(row.name, { name: row.name, type: row.type }),
        row.type,
        showNumber(row.count),
        showNumber(row.errors),
        ...times(row),
      ];
    }),
    failed: table("Recent failed traces", `${TRACE},Details`, summary.failedTraces, (row) => [
      ...trace(row),
      clip(row.message, 100),
    ]),
    slow: table("Slowest traces", TRACE, summary.slowTraces, trace),
    models: table("Models", `Model,${SPEND},>Cache hits,>Tokens/s`, summary.models, (row) => {
      return [
        nameCell(row.model, { metadata: `${MODEL}=${row.model}` }),
        ...spend(row),
        showShare(row.cacheHitRate),
        showNumber(row.tokensPerSecond),
      ];
    }),
    tools: table("Tools", `Tool,>Calls,>Success,${TIMES}`, summary.tools, (row) => {
      return [
        nameCell(row.tool, { metadata: `${TOOL}=${row.tool}` }),
        showNumber(row.calls),
        showShare(row.successRate),
        ...times(row),
      ];
    }),
    days: table("Cost by day", `Day,${SPEND}`, [...summary.days].reverse(), (row) => [row.day, ...spend(row)]),
    sessions: table("Sessions", `Session,${SPEND}`, summary.sessions, (row) => [
      nameCell(row.sessionId, { sessionId: row.sessionId }),
      ...spend(row),
    ]),
    histograms: table(
      "Histograms, estimated from their buckets",
      `Name,>Count,${TIMES}`,
      summary.metrics.filter(({ max }) => max != null),
      (row) => {
        const amounts = [row.p50, row.p95, row.p99, row.max].map((value) => showAmount(value, row.unit));
        return [nameCell(row.name, { metric: row.name }), showNumber(row.count), ...amounts];
      },
    ),
    metrics: table(
      "Metrics",
      "Name,Kind,>Count,>Value",
      summary.metrics.filter(({ max }) => max == null),
      (row) => {
        return [
          nameCell(row.name, { metric: row.name }),
          row.kind,
          showNumber(row.count),
          showAmount(row.value, row.unit),
        ];
      },
    ),
    extensions: table("Extensions", "Extension,>Events,>Errors", summary.extensions, (row) => {
      return [
        nameCell(row.extensionId, { metadata: `extensionId=${row.extensionId}` }),
        showNumber(row.count),
        showNumber(row.errors),
      ];
    }),
  };
}

function describeBacklog({ endpoint, signal, waiting, refused, cause }: Backlog): string {
  return `${endpoint ?? "an unknown endpoint"}: ${waiting} ${signal} waiting, ${refused} refused${cause ? `; ${cause}` : ""}`;
}

const BACKLOG_ADVICE =
  "Another endpoint or other headers make another destination. Run `send` with those that they were recorded for, " +
  "or `send --since` once to replay the log to the present ones. They are dropped after 7 days.";

function statusFacts({
  log,
  index,
  export: signals,
  limits,
  otherDestinations,
  lastError,
}: Status): [string, string][] {
  const list = (label: string, texts: string[]): [string, string][] => texts.map((text, i) => [i ? "" : label, text]);
  const exports = SIGNALS.map((signal): [string, string] => {
    const { off, endpoint, sent, waiting, refused, dropped, lastError, proxy } = signals[signal];
    const notes = [
      `${endpoint}: ${waiting} waiting, ${refused} refused; this process has sent ${sent} and dropped ${dropped}`,
      lastError ?? [],
      proxy ?? [],
    ];
    return [`Export of ${signal}`, off ? `off (${off})` : notes.flat().join("; ")];
  });
  const others = otherDestinations.map(describeBacklog);
  return [
    ["Log folder", log.directory],
    ["Log files", `${log.fileCount}, ${showBytes(log.sizeBytes)}`],
    ...list(
      "Recent files",
      log.recentFiles.map((file) => `${file.name}, ${showBytes(file.sizeBytes)}`),
    ),
    ["Index", `${index.state}, ${showBytes(index.sizeBytes)}`],
    ...list("Not imported", index.legacyFiles),
    ...list(
      "Limits in force",
      Object.entries(limits).map(([name, { value, service }]) => `${name} ${value ?? "none"}, from ${service}`),
    ),
    ...exports,
    ...list("Other destinations", others.length > 0 ? [...others, BACKLOG_ADVICE] : []),
    ...list("Latest error", lastError ? [lastError] : []),
  ];
}

function describeBundle({ path, eventCount, sizeBytes }: Bundle): string {
  return `Exported ${showNumber(eventCount)} records (${showBytes(sizeBytes)}) to ${path}`;
}

function describeMaintenance({ deletedFiles, freedBytes, indexedRecords, deletedRows, vacuumed }: Maintenance): string {
  const index = `indexed ${indexedRecords} records, deleted ${deletedRows} rows and vacuumed the index`;
  return `Deleted ${deletedFiles} log files (${showBytes(freedBytes)}); ${vacuumed ? index : "the index was not vacuumed"}`;
}

/** One row of a waterfall. `start` and `width` are shares of the whole trace. */
interface Step {
  record: TelemetryRecord;
  parent: TelemetryRecord | undefined;
  depth: number;
  offsetMs: number;
  start: number;
  width: number;
}

/** Orders a trace's records as a tree. One whose parent is missing stands at the top. */
function waterfall(records: TelemetryRecord[]): { steps: Step[]; totalMs: number } {
  const origin = records[0] ? startNanos(records[0]) : BigInt(0);
  const offsetOf = (record: TelemetryRecord): number => Math.max(0, Number(startNanos(record) - origin) / 1e6);
  const lengthOf = (record: TelemetryRecord): number => (record.type === "span" && record.durationMs) || 0;
  const totalMs = records.reduce((end, record) => Math.max(end, offsetOf(record) + lengthOf(record)), 0);
  const spans = new Map<unknown, TelemetryRecord>(
    records.filter(({ type }) => type === "span").map((span) => [span.spanId, span]),
  );
  const parentOf = (record: TelemetryRecord): TelemetryRecord | undefined => {
    return spans.get(record.type === "span" ? record.parentSpanId : record.spanId);
  };
  const children = new Map(records.map((record): [unknown, TelemetryRecord[]] => [record, []]));
  for (const record of records) children.get(parentOf(record))?.push(record);

  const steps = new Map<TelemetryRecord, Step>();
  // The second round finds spans whose parents form a circle.
  for (const root of [...records.filter((record) => !parentOf(record)), ...records]) {
    const stack = [{ record: root, depth: 0 }];
    for (let top = stack.pop(); top; top = stack.pop()) {
      const { record, depth } = top;
      if (steps.has(record)) continue;
      const offsetMs = offsetOf(record);
      const [start, width] = [offsetMs / (totalMs || 1), lengthOf(record) / (totalMs || 1)];
      steps.set(record, { record, parent: parentOf(record), depth, offsetMs, start, width });
      for (const child of children.get(record)?.reverse() ?? []) stack.push({ record: child, depth: depth + 1 });
    }
  }
  return { steps: [...steps.values()], totalMs };
}

// ── Page ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// HTML and SVG, with no script. Every link is a bare query string, so the page works under any base path.

const RANGES = ["1h", "6h", "24h", "7d", "30d"];
const MAX_WATERFALL_ROWS = 2000;
const STYLE = `
:root{color-scheme:light dark;--bg:#f5f6f8;--card:#fff;--ink:#1a1f2b;--dim:#5b6477;--line:#e1e4ea;--main:#3b5bdb;--bad:#c92a2a}
@media(prefers-color-scheme:dark){:root{--bg:#0f1218;--card:#181c25;--ink:#e6e9ef;--dim:#98a1b3;--line:#2a303d;--main:#7c9aff;--bad:#ff7b7b}}
*{box-sizing:border-box}body{max-width:1200px;margin:auto;padding:0 16px 48px;background:var(--bg);color:var(--ink);font:14px/1.5 Inter,system-ui,sans-serif}
header,form,nav{display:flex;flex-wrap:wrap;gap:8px;align-items:center}header{justify-content:space-between;padding:20px 0 4px}
h1{margin:0;font-size:20px;overflow-wrap:anywhere}h2{margin:0 0 10px;font-size:15px}a{color:var(--main);text-decoration:none}a:hover{text-decoration:underline}h1 a{color:inherit}
:focus-visible{outline:2px solid var(--main);outline-offset:2px}
nav a,button,input,select{padding:6px 11px;border:1px solid var(--line);border-radius:7px;background:var(--card);color:inherit;font:inherit}
nav a[aria-current],button{border-color:var(--main);background:var(--main);color:var(--card);font-weight:600;cursor:pointer}form{margin:10px 0}form [size],select{flex:1 1 120px;min-width:0}
section,.tiles div{min-width:0;padding:14px 16px;border:1px solid var(--line);border-radius:10px;background:var(--card)}section,.tiles{margin:14px 0 0}
.tiles{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(140px,1fr))}.tiles dd{font-size:22px;font-weight:650}
section .tiles div{padding:0;border:0}section .tiles dd{font-size:17px}dd{margin:0}dt,th,small,.axis,footer{color:var(--dim)}
.pair{display:grid;gap:0 14px;grid-template-columns:repeat(auto-fit,minmax(min(100%,480px),1fr))}
.scroll{max-height:480px;overflow:auto}table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{max-width:420px;padding:6px 8px;overflow:hidden;text-align:left;text-overflow:ellipsis;white-space:nowrap}td{border-top:1px solid var(--line)}
th{position:sticky;top:0;background:var(--card);font-size:12px}.n{text-align:right}td a.id,pre,code{font:12.5px/1.5 ui-monospace,monospace}
.bad{color:var(--bad)}svg{display:block;width:100%;fill:var(--main)}svg .bad,svg.bad{fill:var(--bad)}svg.note{fill:var(--dim)}
.chart{height:130px;border-bottom:1px solid var(--line)}.axis{display:flex;justify-content:space-between;margin-top:4px;font-size:12px}
.facts{display:grid;gap:4px 20px;grid-template-columns:fit-content(40%) 1fr;margin:0;overflow-wrap:anywhere;white-space:pre-wrap}
details{border-top:1px solid var(--line)}details .facts{margin:4px 0 12px;padding:12px;border-radius:7px;background:var(--bg);font-size:13px}
summary{display:grid;gap:12px;grid-template-columns:minmax(0,5fr) 64px minmax(0,5fr);align-items:center;padding:6px 0;cursor:pointer}
summary:hover{background:var(--bg)}summary span{overflow:hidden;text-overflow:ellipsis;white-space:pre}summary svg{height:12px}
@media(max-width:600px){summary{grid-template-columns:minmax(0,1fr) 64px;gap:2px}summary svg{grid-column:1/3;height:5px}
details .facts{display:block}.axis{font-size:10px}th,td{max-width:34vw;padding:6px 5px}.minor{display:none}}
.cause{border-color:var(--bad);overflow-wrap:anywhere}.cause p{margin:0}.cause pre{max-height:118px;margin:10px 0 0}header+nav{margin-top:8px}nav a{overflow-wrap:anywhere}
pre{padding:12px;overflow:auto;border-radius:7px;background:var(--bg)}[role=status]{border-color:var(--main);overflow-wrap:anywhere}`;

/** Markup that is safe as it is. Only the `html` tag makes it, and that escapes all else. */
class Html {
  readonly markup: string;

  constructor(markup: string) {
    this.markup = markup;
  }
}

function html(parts: TemplateStringsArray, ...values: unknown[]): Html {
  const render = (value: unknown): string => {
    if (value instanceof Html) return value.markup;
    if (Array.isArray(value)) return value.map(render).join("");
    return value === false
      ? ""
      : String(value ?? "").replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
  };
  return new Html(parts.map((part, i) => part + render(values[i])).join(""));
}

/** What every link of the page carries along. `service` is empty for all. */
type Lens = { range: string; service: string };

function linkTo({ range, service }: Lens, more: Record<string, string> = {}): string {
  const isFilter = Object.keys(more).some((key) => FILTER_KEYS.includes(key));
  return `?${new URLSearchParams({ ...more, range, ...(service && { service }) })}${isFilter ? "#records" : ""}`;
}

function card(title: string, body: unknown): Html {
  return html`<section><h2>${title}</h2>${body}</section>`;
}

function tiles(facts: [string, string][]): Html {
  return html`<dl class="tiles">${facts.map(([label, value]) => html`<div><dt>${label}</dt><dd>${value}</dd></div>`)}</dl>`;
}

function factList(facts: [string, unknown][]): Html {
  return html`<dl class="facts">${facts.map(([label, value]) => html`<dt>${label}</dt><dd>${value}</dd>`)}</dl>`;
}

function tableHtml({ title, head, rows }: Table, lens: Lens): Html {
  // A phone has no room for the minor ones.
  const classOf = (column: number): string =>
    head[column]?.startsWith(">") ? "n" : /^(Type|Kind|Time)/.test(head[column] ?? "") ? "minor" : "";
  const cell = (value: Cell, column: number): Html => {
    if (typeof value !== "string") {
      return html`<td><a${"trace" in value.link && html` class="id"`} href="${linkTo(lens, value.link)}">${value.text}</a></td>`;
    }
    const bad = (head[column] === "Outcome" && value === "failed") || (head[column] === ">Errors" && value !== "0");
    return html`<td class="${classOf(column)}${bad && " bad"}" title="${value.length > 50 && value}">${value}</td>`;
  };
  return html`<div class="scroll" tabindex="0" role="region" aria-label="${title}"><table>
<tr>${head.map((name, column) => html`<th class="${classOf(column)}">${name.replace(">", "")}</th>`)}</tr>
${rows.map((row) => html`<tr>${row.map(cell)}</tr>`)}</table></div>`;
}

/** Bars over time, from `since` until now. The `bad` part of each is drawn in red. */
function chart(
  bars: { at: string; value: number; bad: number; label: string }[],
  since: string,
  stepMs: number,
  peak: string,
): Html {
  const stepOf = (ts: string): number => Math.floor(Date.parse(ts) / stepMs);
  const last = Math.max(stepOf(bars.at(-1)?.at ?? ""), since ? stepOf(iso(Date.now())) : 0);
  // A short stretch is drawn with some steps before it, so that its bars are not too wide.
  const first = Math.min(stepOf(since || (bars[0]?.at ?? "")), last - 6);
  const top = bars.reduce((high, { value }) => Math.max(high, value), 0);
  const extent = top - bars.reduce((low, { value }) => Math.min(low, value), 0) || 1;
  const rect = (at: string, value: number, tone: string): Html => {
    const height = value === 0 ? 0 : Math.max(1.5, (Math.abs(value) / extent) * 100);
    const y = (top / extent) * 100 - (value > 0 ? height : 0);
    return html`<rect class="${tone}" x="${stepOf(at) - first + 0.1}" y="${y}" width=".8" height="${height}"/>`;
  };
  const edge = (step: number): string =>
    iso(step * stepMs)
      .slice(0, stepMs < DAY ? 16 : 10)
      .replace("T", " ");
  return html`<svg class="chart" viewBox="0 0 ${last - first + 1} 100" preserveAspectRatio="none" role="img" aria-label="${peak}">
${bars.map(({ at, value, bad, label }) => html`<g><title>${label}</title>${rect(at, value, "")}${rect(at, bad, "bad")}</g>`)}</svg>
<div class="axis"><span>${edge(first)}</span><span>${peak}</span><span>${edge(last)} UTC</span></div>`;
}

function summaryHtml(summary: Summary, lens: Lens, since: string): Html {
  const tables = summaryTables(summary);
  const section = (table: Table): Html | false => table.rows.length > 0 && card(table.title, tableHtml(table, lens));
  const { all, agent } = headlines(summary);
  const { steps, stepMs } = summary.activity;
  const activity = steps.map(({ start, count, errors }) => {
    return { at: start, value: count, bad: errors, label: `${showTime(start)}: ${count} records, ${errors} errors` };
  });
  const costs = summary.days.map(({ day, cost }) => ({
    at: day,
    value: cost,
    bad: 0,
    label: `${day}: ${showCost(cost)}`,
  }));
  const busiest = `peak ${showNumber(Math.max(...steps.map(({ count }) => count)))} in ${showMs(stepMs)}`;
  const dearest = `peak ${showCost(Math.max(0, ...costs.map(({ value }) => value)))}`;
  return html`${tiles(all)}
${steps.length > 0 && card("Activity, with errors in red", chart(activity, since, stepMs, busiest))}
${section(tables.failed)}${section(tables.operations)}${section(tables.slow)}${section(tables.models)}
<div class="pair">${costs.length > 0 && card("Cost by day", [chart(costs, since, DAY, dearest), tableHtml(tables.days, lens)])}
${section(tables.sessions)}</div>${section(tables.tools)}${agent.length > 0 && card("Agent loop and context", tiles(agent))}
${section(tables.histograms)}<div class="pair">${section(tables.metrics)}${section(tables.extensions)}</div>`;
}

/** One metric over time, and its series. */
function* metricHtml(reader: Reader, name: string, lens: Lens, since: string): Steps<Html> {
  const criteria = criteriaOf({ type: "metric", name, since: since || undefined, service: lens.service || undefined });
  let [from, until] = since ? [Date.parse(since), Date.now()] : [Infinity, 0];
  // Only a bundle is shown without a range, and its own must be found first.
  for (const { ts } of since ? [] : eachOf(reader.scan(criteria)))
    [from, until] = [Math.min(from, Date.parse(ts)), Math.max(until, Date.parse(ts))];
  const stepMs = stepLength(until - from);
  const [steps, series] = [new Groups(() => new MetricTotal()), new Groups(() => new MetricTotal())];
  for (const block of reader.scan(criteria)) {
    for (const record of block) {
      steps.get(iso(Math.floor(Date.parse(record.ts) / stepMs) * stepMs)).add(record);
      series.get(detailsOf({ ...record, count: null, value: null }) || "(no attributes)").add(record);
    }
    yield;
  }
  const [{ kind = "", unit = "" } = {}] = series.rows((_, total) => total);
  if (!kind) return card(name, "This metric has no values in the range.");
  const figureOf = (total: MetricTotal): number => total.estimates()?.p95 ?? total.value;
  const bars = steps.rows((at, total) => ({
    at,
    value: figureOf(total),
    bad: 0,
    label: `${showTime(at)}: ${showAmount(figureOf(total), unit)}`,
  }));
  const figure = { histogram: "Estimated p95", gauge: "Latest reading", upDownCounter: "Change" }[kind] ?? "Sum";
  const peak = `peak ${showAmount(Math.max(...bars.map(({ value }) => value)), unit)}`;
  const rows = series.rows(
    (attributes, total) => [attributes, showNumber(total.count), showAmount(figureOf(total), unit)],
    byCount,
  );
  return html`${card(name, [html`<p><small>${figure} in each ${showMs(stepMs)}</small></p>`, chart(bars, since, stepMs, peak)])}
${card("Series", tableHtml({ title: "Series", head: ["Attributes", ">Count", `>${figure}`], rows: rows.slice(0, 100) }, lens))}`;
}

function emptyHtml(range: string): Html {
  const script = `import { telemetry } from "./telemetry.ts";\ntelemetry.record({ category: "app", name: "started" });`;
  return card(
    `Nothing recorded in the last ${range}`,
    html`<p>Choose a longer range, or record something and reload:</p><pre>${script}</pre>
<p>Or from a shell:</p><pre>node telemetry.ts run -- npm test</pre>`,
  );
}

function recordsHtml(records: TelemetryRecord[], query: URLSearchParams, lens: Lens): Html {
  const field = (name: string, label: string): Html => {
    return html`<input name="${name}" value="${query.get(name)}" placeholder="${label}" aria-label="${label}" size="14">`;
  };
  const choice = (name: string, label: string, values: string[]): Html => {
    const options = values.map((value) => html`<option${query.get(name) === value && " selected"}>${value}</option>`);
    return html`<select name="${name}" aria-label="${label}"><option value="">any ${name}</option>${options}</select>`;
  };
  const hidden = Object.entries(lens).map(
    ([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`,
  );
  const isFiltered = FILTER_KEYS.some((key) => key !== "service" && query.get(key));
  return html`<section id="records"><h2>Newest records</h2><form action="#records">${hidden}
${field("text", "Search for words")}${choice("type", "Type", RECORD_TYPES)}${choice("level", "Least level", LOG_LEVELS)}
${field("category", "Category")}${field("name", "Name")}${field("sessionId", "Session")}${field("metadata", "attribute=value")}
<label><input type="checkbox" name="failed" value="true"${query.has("failed") && " checked"}> Failed</label><button>Filter</button>
${isFiltered && html`<a href="${linkTo(lens)}#records">Clear</a>`}</form>
${records.length > 0 ? tableHtml(recordTable(records), lens) : html`<p>No record matches.</p>`}</section>`;
}

function diagnosticsHtml(status: Status, range: string): Html {
  const button = (action: string, label: string): Html =>
    html`<button formaction="?range=${range}&amp;action=${action}">${label}</button>`;
  return card("Diagnostics", [
    factList(statusFacts(status)),
    html`<form method="post">${button("export", "Export a bundle")}${button("maintain", "Prune and vacuum")}</form>`,
  ]);
}

function stepHtml({ record, depth, offsetMs, start, width }: Step): Html {
  const { type, spanId, service, kind, outcome, message, sessionId, runId, route, status, count, value } = record;
  const attributes = (source: object | null): [string, string][] =>
    Object.entries(source ?? {}).flatMap(([key, item]) => (item == null ? [] : [[key, showValue(item)]]));
  const facts = [
    ...attributes({ starts: `+${showMs(offsetMs)}`, service, kind, outcome, message, spanId, sessionId, runId }),
    ...attributes({ route, status, count, value, ...record.metadata }),
    ...ownEvents(record).flatMap((event) => attributes({ event: event.name, ...event.attributes })),
    ...(record.links ?? []).flatMap((link) => attributes({ link: `${link.traceId} ${link.spanId}` })),
  ];
  const tone = hasFailed(record) ? "bad" : type === "span" ? "" : "note";
  const label =
    type === "span"
      ? html`<b>${record.name}</b> <small>${service}</small>`
      : html`<small>${titleOf(record)}</small> ${message ?? clip(detailsOf(record), 160)}`;
  const bar = html`<rect x="${Math.min(start * 100, 99.4)}%" width="${Math.max(width * 100, 0.6)}%" height="12" rx="2"/>`;
  return html`<details><summary>
<span class="${tone}">${"\u2003".repeat(Math.min(depth, 12))}${tone === "bad" && "✗ "}${label}</span>
<small class="n">${record.durationMs !== null && showMs(record.durationMs)}</small>
<svg class="${tone}" aria-hidden="true">${bar}</svg></summary>${factList(facts)}</details>`;
}

/** An error passes up through the spans around it, so the deepest failure is the cause. Of several, the first. */
function causeHtml(steps: Step[]): Html | false {
  const failed = steps.filter(({ record }) => hasFailed(record));
  const spans = failed.filter(({ record }) => record.type === "span");
  const [cause] = (spans.length > 0 ? spans : failed).sort((a, b) => b.depth - a.depth);
  if (!cause) return false;
  const { record } = cause;
  const exception =
    ownEvents(record)
      .reverse()
      .find(({ name }) => name === "exception")?.attributes ?? record.metadata;
  const stack = exception?.["exception.stacktrace"];
  const message = showValue(record.message ?? exception?.error ?? detailsOf(record));
  return html`<section class="cause"><h2 class="bad">✗ ${titleOf(record)}</h2><p>${clip(message, 300)}</p>
${typeof stack === "string" && html`<pre tabindex="0">${stack}</pre>`}</section>`;
}

function traceHtml(records: TelemetryRecord[]): Html {
  const { steps, totalMs } = waterfall(records);
  const [first] = records;
  if (!first) return card("No such trace", "It may have been sampled out, or deleted by retention.");
  const facts: [string, string][] = [
    ["Duration", showMs(totalMs)],
    ["Spans", showNumber(records.filter(({ type }) => type === "span").length)],
    ["Errors", showNumber(records.filter(hasFailed).length)],
    ["Services", showNumber(new Set(records.map(({ service }) => service)).size)],
  ];
  const more = steps.length - MAX_WATERFALL_ROWS;
  return html`${tiles(facts)}${causeHtml(steps)}${card(titleOf(first), [
    html`<p><small>Trace <code>${first.traceId}</code>, ${showTime(first.ts)} UTC. Open a row for its attributes.</small></p>`,
    steps.slice(0, MAX_WATERFALL_ROWS).map(stepHtml),
    more > 0 && html`<p>${more} more rows: <code>node telemetry.ts trace ${first.traceId}</code></p>`,
  ])}`;
}

/** `place` is what a change of range or service keeps, such as the metric being shown. */
function pageHtml(
  body: unknown,
  lens: Lens,
  ranges: string[],
  services: string[] = [],
  place: Record<string, string> = {},
): string {
  const link = (text: string, change: Partial<Lens>): Html => {
    const isCurrent = Object.entries(change).every(([key, value]) => lens[key as keyof Lens] === value);
    return html`<a href="${linkTo({ ...lens, ...change }, place)}"${isCurrent && " aria-current=page"}>${text}</a>`;
  };
  const isShared = services.length > 1 || Boolean(lens.service);
  const choices = ["", ...new Set([...services, lens.service].filter(Boolean).sort())];
  return html`<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Telemetry</title><link rel="icon" href="data:,"><style>${new Html(STYLE)}</style>
<header><h1><a href="${linkTo(lens)}">Telemetry</a></h1><nav aria-label="Range">${ranges.map((range) => link(range, { range }))}</nav></header>
${isShared && html`<nav aria-label="Service">${choices.map((service) => link(service || "All services", { service }))}</nav>`}<main>${body}</main></html>`
    .markup;
}

// ── Routes ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// Requests for the page and the JSON API. No route takes a file path or SQL.

const MAX_BODY_BYTES = MIB;
const MAX_PAGE_RECORDS = 10_000;

/** What the routes and the commands work on: an instance's root, or a bundle. */
interface Store {
  reader: Reader;
  status(): Status;
  exportBundle(filter?: Filter): Steps<Bundle>;
  maintain(thread?: boolean): Steps<Maintenance>;
}

interface Site {
  store: Store;
  /** Absent for a bundle, which can only be read. */
  record?: (event: TelemetryEvent, context: TraceContext | undefined) => void;
}

function refusal(status: number, message: string): Error {
  return Object.assign(new Error(message), { status });
}

/** Any site can make a browser post a form, with its cookies. To post JSON it needs the host's consent. */
function refuseForgery({ headers }: IncomingMessage): void {
  const foreign = /^(cross|same)-site$/.test(`${headers["sec-fetch-site"]}`);
  if (foreign && !headers["content-type"]?.startsWith("application/json")) throw refusal(403, "a cross-origin POST");
}

function splitAssignment(pair: string): [key: string, text: string] {
  const [, key, text = ""] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
  if (!key) throw new TypeError(`expected key=value, not "${pair}"`);
  return [key, text];
}

/** A filter from text, as a query string and command-line flags both give it. */
function filterFrom(getAll: (key: string) => string[]): Filter {
  const filter: Dictionary = {};
  for (const key of FILTER_KEYS) {
    const [text] = getAll(key);
    if (!text) continue;
    if (key === "metadata") filter[key] = Object.fromEntries(getAll(key).map(splitAssignment));
    else if (key === "failed") filter[key] = /^(true|false)$/.test(text) ? text === "true" : text;
    else filter[key] = /^(limit|minDurationMs)$/.test(key) ? (toNumber(text) ?? text) : text;
  }
  return filter;
}

async function readJson(req: RoutedRequest): Promise<unknown> {
  const tooLarge = (): Error => refusal(413, "the body is over 1 MiB");
  if (Number(req.headers["content-length"]) > MAX_BODY_BYTES) throw tooLarge();
  // A body parser of the host's may have come first.
  if (req.readableEnded && typeof req.body !== "string" && !Buffer.isBuffer(req.body)) return req.body;
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of req.readableEnded
    ? [Buffer.from(req.body as string)]
    : req.iterator({ destroyOnReturn: false })) {
    size += chunk.length;
    if (size > MAX_BODY_BYTES) throw tooLarge();
    chunks.push(chunk);
  }
  const body: unknown = attempt(() => JSON.parse(Buffer.concat(chunks).toString().trim()));
  if (body === undefined) throw refusal(400, "the body is not JSON");
  return body;
}

/** All are checked before any is recorded, so that a sender can mend the request and send it again. */
function checkEvents(body: unknown): TelemetryEvent[] {
  const fields = {
    string: ["sessionId", "runId", "route"],
    number: ["status", "durationMs", "count", "value"],
    object: ["metadata"],
  };
  return [body].flat().map((event: unknown, i) => {
    const where = Array.isArray(body) ? `[${i}].` : "";
    for (const key of ["category", "name"]) {
      const value = isObject(event) && event[key];
      if (typeof value !== "string" || !value.trim()) throw refusal(400, `${where}${key} is required, as text`);
    }
    for (const [type, keys] of Object.entries(fields)) {
      const bad = keys.find((key) => (event as Dictionary)[key] != null && typeof (event as Dictionary)[key] !== type);
      if (bad) throw refusal(400, `${where}${bad} must be of type ${type}`);
    }
    return { ...(event as TelemetryEvent), source: "renderer" };
  });
}

function rangeOf(query: URLSearchParams, site: Site): { range: string; ranges: string[]; since: string | undefined } {
  // A bundle is seldom from the last day.
  const ranges = site.record ? RANGES : [...RANGES, "all"];
  const range = query.get("range") || (site.record ? "24h" : "all");
  if (!ranges.includes(range)) throw refusal(400, `range must be one of ${ranges.join(", ")}`);
  return { range, ranges, since: range === "all" ? undefined : range };
}

function* renderPage(site: Site, query: URLSearchParams): Steps<string> {
  const { reader, status } = site.store;
  const { range, ranges, since } = rangeOf(query, site);
  const lens = { range, service: query.get("service") ?? "" };
  const from = since ? timeBound("range", since) : "";
  const [traceId, metric] = [query.get("trace"), query.get("metric")];
  if (traceId) return pageHtml(traceHtml(yield* reader.trace(traceId)), lens, ranges);
  if (metric) return pageHtml(yield* metricHtml(reader, metric, lens, from), lens, ranges, [], { metric });
  const services = new Set<string>();
  const noteService = ({ service }: TelemetryRecord): unknown => service && services.size < 50 && services.add(service);
  const summary = yield* summarise(reader, { since, service: lens.service || undefined }, noteService);
  const filter = { ...filterFrom((key) => query.getAll(key)), since, limit: 100 };
  const body = [
    query.has("done") && html`<section role="status">${query.get("done")}</section>`,
    summary.totals.records
      ? [summaryHtml(summary, lens, from), recordsHtml(yield* reader.query(filter), query, lens)]
      : emptyHtml(range),
    site.record && diagnosticsHtml(status(), range),
  ];
  return pageHtml(body, lens, ranges, [...services]);
}

/** `run` takes steps in turns, for as long as the client waits. */
type Handler = (request: {
  query: URLSearchParams;
  req: RoutedRequest;
  name: string;
  run<T>(steps: Steps<T>): Promise<T>;
}) => unknown;

/** The JSON routes, by method and path after `/api/`. */
function apiOf(site: Site): Record<string, Handler> {
  const { store, record } = site;
  const summary = (...keys: (keyof Summary)[]): Handler => {
    return async ({ query, run }) => {
      const service = query.get("service") || undefined;
      const whole = await run(summarise(store.reader, { since: rangeOf(query, site).since, service }));
      return keys.length > 0 ? mapValues(keys, (key) => whole[key]) : whole;
    };
  };
  const filterOf = (query: URLSearchParams): Filter => ({
    since: query.has("range") ? rangeOf(query, site).since : undefined,
    ...filterFrom((key) => query.getAll(key)),
  });
  const events = (query: URLSearchParams, fixed: Filter = {}): Steps<TelemetryRecord[]> => {
    const filter = filterOf(query);
    if (Number(filter.limit) > MAX_PAGE_RECORDS) throw refusal(400, `limit must be ${MAX_PAGE_RECORDS} or less`);
    return store.reader.query({ ...filter, ...fixed });
  };
  return {
    "GET telemetry/events": ({ query, run }) => run(events(query)),
    "GET telemetry/logs": () => store.status().log,
    "GET extensions/telemetry": ({ query, run }) => {
      const extensionId = query.get("extensionId");
      return run(events(query, { category: "extension_action", ...(extensionId && { metadata: { extensionId } }) }));
    },
    "GET traces/summary": summary(),
    "GET traces/model-usage": summary("models"),
    "GET traces/tool-health": summary("tools"),
    "GET traces/context": summary("context", "compactions"),
    "GET traces/agent-loop": summary("loop"),
    "GET traces/tokens-daily": summary("days"),
    "GET traces/:id": async ({ name, run }) => {
      const records = await run(store.reader.trace(name.slice("traces/".length)));
      if (records.length === 0) throw refusal(404, "no such trace");
      return records;
    },
    ...(record && {
      "POST telemetry/logs/export": ({ query, run }) => run(store.exportBundle(filterOf(query))),
      "POST telemetry/db/maintenance": ({ run }) => run(store.maintain(true)),
      "POST telemetry/event": async ({ req }) => {
        const events = checkEvents(await readJson(req));
        const context = readContext(req.headers);
        for (const event of events) record(event, context);
        return { accepted: events.length };
      },
    }),
  };
}

const styleHash = /* @__PURE__ */ once(() =>
  process.getBuiltinModule("node:crypto").createHash("sha256").update(STYLE).digest("base64"),
);

function respond(res: ServerResponse, status: number, body: unknown, headers: Record<string, string> = {}): void {
  res.writeHead(status, {
    "content-type": `${typeof body === "string" ? "text/html" : "application/json"}; charset=utf-8`,
    "content-security-policy": `default-src 'none'; style-src 'sha256-${styleHash()}'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'self'`,
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
    ...headers,
  });
  res.end(typeof body === "string" ? body : JSON.stringify(body));
}

function routesOf(site: Site): ReturnType<Telemetry["routes"]> {
  const api = apiOf(site);
  /** What the latest button did. It is kept here, so that a link cannot put its own words on the page. */
  let notice = "";
  const runFor = <T>(req: IncomingMessage, steps: Steps<T>): Promise<T> => {
    // What a POST has begun is finished.
    return inTurns(steps, () => req.method === "POST" || !req.socket?.destroyed);
  };
  const servePage = async (req: IncomingMessage, res: ServerResponse, query: URLSearchParams): Promise<void> => {
    if (req.method === "GET" || req.method === "HEAD") {
      if (query.has("done") && notice) query.set("done", notice);
      else query.delete("done");
      respond(res, 200, await runFor(req, renderPage(site, query)));
      return;
    }
    const action = req.method === "POST" && site.record && query.get("action");
    if (action !== "export" && action !== "maintain") throw refusal(405, "the page takes GET");
    refuseForgery(req);
    const { range } = rangeOf(query, site);
    notice =
      action === "export"
        ? describeBundle(await runFor(req, site.store.exportBundle()))
        : describeMaintenance(await runFor(req, site.store.maintain(true)));
    respond(res, 303, "", { location: `?range=${range}&done` });
  };
  const serveApi = async (
    req: IncomingMessage,
    res: ServerResponse,
    query: URLSearchParams,
    name: string,
    route: string,
  ): Promise<void> => {
    const handler = api[`${req.method === "HEAD" ? "GET" : req.method} ${route}`];
    // An event is let through, since a webview's beacon is cross-origin and can set no header.
    if (req.method === "POST" && route !== "telemetry/event") refuseForgery(req);
    if (!handler) respond(res, 405, { error: "wrong method" }, { allow: api[`GET ${route}`] ? "GET" : "POST" });
    else
      respond(
        res,
        route === "telemetry/event" ? 202 : 200,
        await handler({ query, req, name, run: (steps) => runFor(req, steps) }),
      );
  };
  return (req: RoutedRequest, res: ServerResponse, next?: () => void): void => {
    const [, pathname = "", search] = /^([^?]*)(.*)$/s.exec(req.url ?? "") ?? [];
    const query = new URLSearchParams(search);
    // Express takes the base path off. Under plain node:http it is still there, and may be anything.
    const [, base, name = ""] = /^(.*)\/api\/((?:telemetry|traces|extensions)\/.+)$/.exec(pathname) ?? [];
    const route = name.replace(/^traces\/[\da-f]{4,32}$/i, "traces/:id");
    const isApi = (api[`GET ${route}`] || api[`POST ${route}`]) && !(req.originalUrl && base);
    const isPage = req.originalUrl || next ? pathname === "/" : pathname.endsWith("/");
    if (!isApi && !isPage) {
      if (next) next();
      else respond(res, 404, { error: "no such route" });
      return;
    }
    (async () => (isApi ? serveApi(req, res, query, name, route) : servePage(req, res, query)))().catch(
      (error: unknown) => {
        const status = finite((error as Dictionary).status) ?? (error instanceof TypeError ? 400 : 500);
        const body = isApi
          ? { error: messageOf(error) }
          : pageHtml(card("That did not work", messageOf(error)), { range: "24h", service: "" }, RANGES);
        req.resume();
        attempt(() => respond(res, status, body));
      },
    );
  };
}

/** Serves on loopback, under a random path: other accounts on the machine can reach the port, but not the files. */
async function serve(site: Site, port: number): Promise<string> {
  const routes = routesOf(site);
  const token = randomHex(32);
  const server = process.getBuiltinModule("node:http").createServer((req, res) => {
    const { host = "", origin = `http://${host}`, "sec-fetch-site": from = "none" } = req.headers;
    const [, given = "", rest = ""] = /^\/([\da-f]{32})(?=[/?]|$)(.*)$/s.exec(req.url ?? "") ?? [];
    const refuse = (error: string): void => respond(res, 403, { error });
    if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host)) return refuse("a foreign Host header");
    if (!given || !process.getBuiltinModule("node:crypto").timingSafeEqual(Buffer.from(given), Buffer.from(token)))
      return refuse("open the whole printed address");
    const foreign = origin !== `http://${host}` || !/^(none|same-origin)$/.test(`${from}`);
    if (foreign && req.method !== "GET") return refuse("a cross-origin request");
    req.url = rest.replace(/^\/?/, "/");
    routes(req, res, () => respond(res, 404, { error: "no such route" }));
  });
  await new Promise<void>((resolve, reject) => server.once("error", reject).listen(port, "127.0.0.1", resolve));
  return `http://127.0.0.1:${(server.address() as { port: number }).port}/${token}/`;
}

// ── Telemetry ───────────────────────────────────────────────────────────────────────────────────────────────────────
// All three parts as one instance, and the default instance.

/** An engine, with the index and the reader attached to it. */
interface Instance extends Store {
  engine: Engine;
  index: Index;
}

function otherBacklogs({ settings, exporter }: Engine): Backlog[] {
  const directory = outboxDirectory(settings.general.stateRoot);
  const own = exporter.channels.flatMap(({ outbox }) => outbox.queues);
  const queues = new Groups(() => ({ waiting: 0, refused: 0 }));
  for (const segment of listSegments(directory)) {
    if (!own.includes(segment.queue))
      queues.get(segment.queue)[segment.refused ? "refused" : "waiting"] += countSegment(directory, segment);
  }
  return queues.rows((queue, counts) => {
    const { endpoint = null, refusal = null } = readNote(notePath(settings.general.stateRoot, queue));
    return { endpoint, signal: queue.slice(17), ...counts, cause: counts.refused > 0 ? refusal : null };
  });
}

/** Deletes the notes of services that no longer count, and old ones of destinations that have nothing waiting. */
function pruneNotes({ settings, retention, failures }: Engine): void {
  const { stateRoot } = settings.general;
  const directory = path.dirname(notePath(stateRoot, ""));
  const wanted = listSegments(outboxDirectory(stateRoot)).map(({ queue }) => notePath(stateRoot, queue));
  const cutoff = retention.cutoff(OUTBOX.days);
  for (const file of filesIn(directory)) {
    const isOld = (attempt(() => fs.statSync(file).mtimeMs) ?? Infinity) < cutoff;
    if (isOld && !wanted.includes(file)) remove(file, failures);
  }
  for (const name of retention.services().filter((service) => !retention.counts(service))) {
    failures.guard("delete", () => fs.rmSync(path.join(retention.directory, name), { recursive: true, force: true }));
  }
}

/** With a `bundle`, that is read in place of the root. */
function newInstance(options: TelemetryOptions, bundle?: Reader): Instance {
  const engine = new Engine(options);
  const { writer, settings, failures } = engine;
  const index = new Index(writer, engine);
  writer.follower = index;
  /** False when switched off. Else what waits in memory is written. */
  const isReady = (): boolean => !settings.disabled && (engine.write() ?? true);
  const sources = (range: Range): Source[] => (isReady() ? logSources(writer.directory, range, failures) : []);
  const reader = bundle ?? new Reader(sources, failures.counters, () => (settings.disabled ? undefined : index));
  return {
    engine,
    index,
    reader,
    status(): Status {
      const off = { path: index.path, state: "off", sizeBytes: 0, legacyFiles: [] };
      if (!isReady()) return { index: off, ...engine.status(), otherDestinations: [] };
      return { index: index.status(), ...engine.status(), otherDestinations: otherBacklogs(engine) };
    },
    *exportBundle(filter?: Filter): Steps<Bundle> {
      if (!bundle && !isReady()) return { path: "", fileCount: 0, eventCount: 0, sizeBytes: 0 };
      return yield* writeBundle(reader, filter, engine);
    },
    *maintain(thread?: boolean): Steps<Maintenance> {
      if (!isReady()) return { deletedFiles: 0, freedBytes: 0, indexedRecords: 0, deletedRows: 0, vacuumed: false };
      pruneNotes(engine);
      return yield* index.maintain(thread);
    },
  };
}

function telemetryOf(instance: () => Instance, scope: Scope): Telemetry {
  const engine = (): Engine => instance().engine;
  return {
    ...recorderOf(engine, scope),
    ...bridgesOf(engine, scope),
    child: (inner) => telemetryOf(instance, childScope(engine(), scope, inner)),
    query: (filter) => atOnce(instance().reader.query(filter)),
    trace: (traceId) => atOnce(instance().reader.trace(traceId)),
    summary: (filter) => atOnce(summarise(instance().reader, filter)),
    sql: (text, ...params) =>
      engine().settings.disabled ? [] : (engine().write() ?? instance().index.sql(text, params)),
    status: () => instance().status(),
    maintain: () => atOnce(instance().maintain()),
    exportBundle: (filter) => atOnce(instance().exportBundle(filter)),
    forget(filter: unknown): Forgotten {
      engine().meter.collect(false);
      engine().write();
      return forget(filter, engine(), instance().index);
    },
    routes: () => routesOf({ store: instance(), record: (event, context) => engine().record(event, scope, context) }),
  };
}

/**
 * An instance of its own, such as an extension needs. It touches nothing until it records.
 * @example const t = createTelemetry({ serviceName: "my-extension", stateRoot: storagePath });
 */
export function createTelemetry(options?: TelemetryOptions): Telemetry {
  const instance = newInstance(options ?? {});
  return telemetryOf(() => instance, {});
}

const defaultInstance = /* @__PURE__ */ once(() => newInstance({}));

/**
 * The default instance. It reads the environment on first use.
 * @example telemetry.log.info("started");
 */
export const telemetry: Telemetry = /* @__PURE__ */ telemetryOf(defaultInstance, {});

/**
 * The same as `telemetry.record`.
 * @example recordTelemetryEvent({ category: "app", name: "started" });
 */
export function recordTelemetryEvent(event: TelemetryEvent): void {
  telemetry.record(event);
}

/**
 * Records an event that is on disk when this returns.
 * @example writeAppTelemetryEvent({ category: "update", name: "restarting" });
 */
export function writeAppTelemetryEvent(event: TelemetryEvent): void {
  telemetry.record(event);
  defaultInstance().engine.write();
}

/**
 * The same as `telemetry.query`.
 * @example queryAppTelemetryEvents({ since: "1h", limit: 20 });
 */
export function queryAppTelemetryEvents(filter?: Filter): TelemetryRecord[] {
  return telemetry.query(filter);
}

// ── Terminal ────────────────────────────────────────────────────────────────────────────────────────────────────────
// Tables, trees and diagrams as text. All data passes through `printable`.

const BAR_CELLS = 24;

function print(lines: string | string[]): void {
  process.stdout.write(`${[lines].flat().join("\n")}\n`);
}

function warn(message: string): void {
  process.stderr.write(`telemetry: ${printable(message)}\n`);
}

function printJson(value: unknown, indent = 2): void {
  const json = JSON.stringify(value, (_, item) => (typeof item === "bigint" ? String(item) : item), indent);
  print(json.split("\n").map(printable));
}

function paint(style: "bold" | "dim" | "red", text: string): string {
  if (!process.stdout.isTTY || process.env.NO_COLOR || process.env.TERM === "dumb") return text;
  return `\x1b[${{ bold: 1, dim: 2, red: 31 }[style]}m${text}\x1b[0m`;
}

/** East Asian characters and emoji take two cells, and combining marks none. */
function widthOf(text: string): number {
  const wide = /[\p{sc=Han}\p{sc=Hangul}\u3000-\u30ff\uff01-\uff60\p{Emoji_Presentation}]/gu;
  return [...text.replace(/\p{M}/gu, "").replace(wide, "  ")].length;
}

/** On a terminal, a last column of text is cut to fit. `widths` carries over from one part of a table to the next. */
function tableLines({ head, rows }: Omit<Table, "title">, cut = true, widths: number[] = []): string[] {
  const titles = head.map((name) => name.replace(/^>/, ""));
  const texts = [titles, ...rows].map((row) =>
    row.map((cell) => printable(typeof cell === "string" ? cell : cell.text)),
  );
  for (const row of texts) for (const [i, text] of row.entries()) widths[i] = Math.max(widths[i] ?? 0, widthOf(text));
  const room = Math.max(30, ((cut && process.stdout.columns) || Infinity) - sum(widths.slice(0, -1)) - 2 * head.length);
  const lines = texts.map((row) => {
    const cells = row.map((text, column) => {
      const gap = " ".repeat((widths[column] ?? 0) - widthOf(text));
      if (head[column]?.startsWith(">")) return gap + text;
      if (head[column] === "Outcome" && text === "failed") return paint("red", text) + gap;
      return column === head.length - 1 ? clip(text, room) : text + gap;
    });
    return cells.join("  ").trimEnd();
  });
  return titles.some(Boolean) ? [paint("dim", lines[0] ?? ""), ...lines.slice(1)] : lines.slice(1);
}

function factLines(facts: [string, string][]): string[] {
  return tableLines({ head: ["", ""], rows: facts }, false);
}

function summaryLines(summary: Summary): string[] {
  const { all, agent } = headlines(summary);
  const tables = Object.values(summaryTables(summary)).filter(({ rows }) => rows.length > 0);
  return [
    ...factLines([...all, ...agent]),
    ...tables.flatMap((table) => ["", paint("bold", table.title), ...tableLines(table)]),
  ];
}

function waterfallLines(records: TelemetryRecord[]): string[] {
  const { steps, totalMs } = waterfall(records);
  const lines = steps.flatMap(({ record, parent, depth, start, width }) => {
    const isSpan = record.type === "span";
    const from = Math.min(Math.floor(start * BAR_CELLS), BAR_CELLS - 1);
    const bar = (" ".repeat(from) + (isSpan ? "█" : "·").repeat(Math.max(1, Math.round(width * BAR_CELLS)))).padEnd(
      BAR_CELLS,
    );
    const indent = "│ ".repeat(Math.min(depth, 20));
    const line = (left: string, text: string): string =>
      `${left.padEnd(BAR_CELLS + 10)}  ${paint("dim", indent)}${text}`;
    const marks = [
      `${hasFailed(record) ? "✗ " : ""}${titleOf(record)}`,
      isSpan && record.service !== parent?.service ? `[${record.service}]` : [],
      record.outcome === "interrupted" ? "(interrupted)" : [],
    ];
    const title = paint(hasFailed(record) ? "red" : isSpan ? "bold" : "dim", printable(marks.flat().join(" ")));
    const notes = ownEvents(record).flatMap(({ name, attributes }) => {
      const stack = attributes?.["exception.stacktrace"];
      if (typeof stack === "string") return stack.split("\n").slice(0, 4);
      return clip(`· ${name} ${detailsOf({ ...newRecord("event", "", "", {}), metadata: attributes })}`, 160);
    });
    const duration = record.durationMs === null ? "" : showMs(record.durationMs);
    return [
      line(
        bar.slice(0, BAR_CELLS) + duration.padStart(10),
        `${title}  ${printable(clip(detailsOf(record), 160))}`.trimEnd(),
      ),
      ...notes.map((note) => line("", paint("dim", `│ ${printable(note)}`))),
    ];
  });
  return [
    printable(`Trace ${records[0]?.traceId}  ${showTime(records[0]?.ts ?? "")} UTC  ${showMs(totalMs)}`),
    "",
    ...lines,
  ];
}

/** A sequence diagram with a participant for each service. All but letters and digits is written as an entity. */
function mermaidLines(records: TelemetryRecord[]): string[] {
  const label = (text: string): string =>
    printable(clip(text, 100)).replace(/[^\p{L}\p{N} ._/()-]/gu, (c) => `#${c.codePointAt(0)};`);
  const services = [...new Set(records.map(({ service }) => service))];
  const lane = (record: TelemetryRecord): string => `s${services.indexOf(record.service)}`;
  const lines = services.map((service, i) => `participant s${i} as ${label(service ?? "unknown")}`);
  const replies: { depth: number; line: string }[] = [];
  const replyDownTo = (depth: number): void => {
    while ((replies.at(-1)?.depth ?? -1) >= depth) lines.push(replies.pop()?.line ?? "");
  };
  for (const { record, parent = record, depth } of waterfall(records).steps) {
    const [from, to, failed] = [lane(parent), lane(record), hasFailed(record)];
    const result = label(failed ? `failed - ${record.message ?? record.status ?? "error"}` : showMs(record.durationMs));
    replyDownTo(depth);
    if (record.type !== "span") {
      lines.push(`Note over ${to}: ${label(`${titleOf(record)} ${record.message ?? ""}`.trim())}`);
    } else if (from === to) {
      lines.push(`${to}${failed ? "-x" : "->>"}${to}: ${label(record.name)} (${result})`);
    } else {
      lines.push(`${from}->>${to}: ${label(record.name)}`);
      replies.push({ depth, line: `${to}${failed ? "--x" : "-->>"}${from}: ${result}` });
    }
  }
  replyDownTo(0);
  return ["sequenceDiagram", ...lines.map((line) => `  ${line}`)];
}

// ── Command line ────────────────────────────────────────────────────────────────────────────────────────────────────
// `node telemetry.ts <command>`. A TypeError is bad usage and exits with 2; any other failure exits with 1.

const HELP = `Usage: node telemetry.ts <command> [flags]

  record <category> <name> [key=value…]   Record an event
  run [--name N] -- <command…>            Run a command in a span
  query [filter] [--follow]               List records, newest first
  trace [id or prefix] [--mermaid]        Show a trace, by default the latest, as a waterfall or a diagram
  summary [filter]                        Totals, percentiles, tokens and cost
  sql <statement> [parameter…]            Read the SQLite index
  lint [filter]                           Find naming trouble; exits with 1 if there is any
  status                                  Files, index, export state and settings
  serve [--port N]                        Open the page on 127.0.0.1
  export [filter]                         Write a bundle for a bug report
  maintain                                Apply retention and caps, and vacuum
  send [filter]                           Send what waits or was refused; with --since or --file, stored records too
  forget <filter or --all>                Delete records from the log and the index, for good

Filter: --text WORDS --since --until (ISO time, today, yesterday, 15m, 7d) --level --failed --limit --type --source
        --category --name --service --session-id --run-id --trace-id --min-duration-ms --metadata key=value
Flags:  --root DIR (the state root)  --file BUNDLE (read this, or - for stdin)  --json  --help  --version

Examples:
  node telemetry.ts record deploy finished env=prod durationMs=5200
  node telemetry.ts run --name tests -- npm test
  node telemetry.ts query --since 1h --failed
  node telemetry.ts trace 4bf92f35
  node telemetry.ts summary --file report.jsonl.gz`;

const SWITCHES = ["json", "follow", "failed", "mermaid", "all", "help", "version"];
const FOLLOW_POLL_MS = 200;
const REPLAY_CHUNK = 5000;

/** What a command works with. */
interface Invocation {
  args: string[];
  flags: Dictionary;
  filter: Filter;
  engine: Engine;
  t: Telemetry;
  /** Like `t`, it reads the bundle if there is one. */
  store: Store;
  /** Prints the value under --json, else the lines. */
  show<T>(value: T, lines: (value: T) => string | string[]): void;
}

interface Command {
  /** The least and the most arguments. */
  arity: [number, number];
  flags: string[];
  /** Returns the exit code, if that is not 0. */
  run(invocation: Invocation): unknown;
}

function kebab(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** A value is a number or a boolean only if it reads back the same: 007 and 1.10 stay text. */
function parseValue(text: string): unknown {
  const value: unknown = attempt(() => JSON.parse(text));
  return isObject(value) || String(value) === text ? (value ?? text) : text;
}

function recordCommand({ args: [category = "", name = "", ...pairs], engine, t }: Invocation): number {
  const event: Dictionary = { category, name, source: "cli" };
  const metadata = new Map<string, unknown>();
  for (const [key, text] of pairs.map(splitAssignment)) {
    if (/^(source|sessionId|runId|route)$/.test(key)) event[key] = text;
    else if (/^(status|durationMs|count|value)$/.test(key) && toNumber(text) !== null) event[key] = toNumber(text);
    else metadata.set(key, parseValue(text));
  }
  if (!category.trim() || !name.trim()) throw new TypeError("the category and the name must not be empty");
  t.record({ ...(event as TelemetryEvent), metadata: metadata.size > 0 ? metadata : null });
  engine.write();
  return engine.failures.counters.dropped > 0 ? 1 : 0;
}

/** Windows starts a .cmd or .bat file, such as npm, only through cmd.exe, which has its own quoting. */
function spawnArguments(command: string, args: string[]): [string, string[], boolean] {
  if (process.platform !== "win32") return [command, args, false];
  const directories = ["", ...(process.env.PATH ?? "").split(path.delimiter)];
  const endings = path.extname(command) ? [""] : [".exe", ".com", ".cmd", ".bat"];
  const file = directories
    .flatMap((directory) => endings.map((end) => path.resolve(directory, command + end)))
    .find(fs.existsSync);
  if (!file || !/\.(cmd|bat)$/i.test(file)) return [command, args, false];
  const caret = (text: string): string => text.replace(/[()%!^"<>&|;, ]/g, "^$&");
  // Twice for an argument, since the script's own command line is parsed again.
  const quoted = args.map((arg) =>
    caret(caret(`"${arg.replace(/(\\*)("|$)/g, (_, s, q) => `${s}${s}${q && '\\"'}`)}"`)),
  );
  return [process.env.ComSpec ?? "cmd.exe", ["/d", "/s", "/c", `"${[caret(file), ...quoted].join(" ")}"`], true];
}

const ENDING_SIGNALS: NodeJS.Signals[] = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];

/** Runs a command with this process's stdio and signals. It ends with a code or a signal, or fails to start. */
async function runChild(
  command: string,
  args: string[],
  env: Env,
  span: Span,
): Promise<number | NodeJS.Signals | Error> {
  const [file, list, windowsVerbatimArguments] = spawnArguments(command, args);
  const relayed: NodeJS.Signals[] = [...ENDING_SIGNALS, "SIGUSR1", "SIGUSR2"];
  // A terminal sends the signals of its keys to the child by itself.
  const relay = (signal: NodeJS.Signals): unknown =>
    (process.stdin.isTTY && /INT|QUIT/.test(signal)) || child.kill(signal);
  for (const signal of relayed) process.on(signal, relay);
  const options = { stdio: "inherit", env, windowsVerbatimArguments } as const;
  const child = process.getBuiltinModule("node:child_process").spawn(file, list, options);
  span.setAttribute("process.pid", child.pid);
  const end = await new Promise<number | NodeJS.Signals | Error>((resolve) => {
    child.once("error", resolve).once("exit", (code, signal) => resolve(signal ?? code ?? 1));
  });
  for (const signal of relayed) process.off(signal, relay);
  return end;
}

/** The arguments are not recorded: they hold secrets more often than any pattern can know. */
async function runCommand({ args: [command = "", ...args], flags, engine, t }: Invocation): Promise<number> {
  const name = path.basename(command);
  const { prefix, general } = engine.settings;
  const root = flags.root ? { [`${prefix || "TELEMETRY_"}STATE_ROOT`]: general.stateRoot } : {};
  const attributes = { "process.executable.name": name };
  const end = await t.span(String(flags.name ?? name), { attributes }, async (span) => {
    const result = await runChild(command, args, { ...t.injectEnv(), ...root }, span);
    if (typeof result === "string") {
      if (!ENDING_SIGNALS.includes(result)) span.setAttribute("error.type", result);
      span.setStatus(ENDING_SIGNALS.includes(result) ? "interrupted" : "error", `ended by ${result}`);
    } else if (isError(result)) {
      span.setStatus("error", result.message).setAttribute("error.type", codeOf(result));
    } else {
      span.setAttribute("process.exit.code", result);
      if (result !== 0) span.setStatus("error", `exit code ${result}`).setAttribute("error.type", String(result));
    }
    return result;
  });
  if (typeof end === "number") return end;
  if (isError(end)) {
    warn(`cannot run ${command}: ${codeOf(end) === "ENOENT" ? "command not found" : end.message}`);
    return codeOf(end) === "ENOENT" ? 127 : 126;
  }
  await t.shutdown();
  if (ENDING_SIGNALS.includes(end) || end === "SIGKILL") process.kill(process.pid, end);
  return 128 + os().constants.signals[end];
}

function queryCommand({ flags, filter, engine, t }: Invocation): void {
  const widths: number[] = [];
  const show = (records: TelemetryRecord[]): void => {
    const headShown = widths.length > 0;
    if (flags.json) for (const record of records) printJson(record, 0);
    else if (records.length > 0) print(tableLines(recordTable(records), true, widths).slice(Number(headShown)));
  };
  if (!flags.follow) {
    const records = t.query(filter);
    if (records.length === 0 && !flags.json) warn("no record matches");
    show(records);
    return;
  }
  if (flags.file) throw new TypeError("--follow reads the log, not --file");
  const { directory } = engine.writer;
  const files = (): LogFile[] => listLogFiles(directory).filter(({ name }) => !name.endsWith(".gz"));
  const positions = new Map(files().map((file) => [file.name, sizeOf(file.path)]));
  const backlog = t.query({ limit: 10, ...filter }).reverse();
  const shown = new Set(backlog.map(({ id }) => id));
  const { matches } = criteriaOf(filter);
  show(backlog);
  setInterval(() => {
    const present = files();
    for (const name of positions.keys()) if (!present.some((file) => file.name === name)) positions.delete(name);
    for (const file of present) {
      const from = positions.get(file.name) ?? 0;
      if (from === sizeOf(file.path)) continue;
      withLogFile(file, (bytes) => {
        for (const { data, end } of blocksForward(bytes, from > bytes.size ? 0 : from, READ_BLOCK_BYTES)) {
          const whole = linesOf(data).slice(0, -1);
          const records = whole.flatMap((line) => parseLine(line) ?? []);
          show(records.filter((record) => matches(record) && !shown.has(record.id)));
          positions.set(file.name, end);
        }
      });
    }
  }, FOLLOW_POLL_MS);
}

function sqlCommand({ args: [text = "", ...given], flags, store: { reader }, t, show }: Invocation): void {
  const params = given.map((param) => (String(Number(param)) === param ? Number(param) : param));
  show(flags.file ? selectFromRecords(reader.scan(criteriaOf()), text, params) : t.sql(text, ...params), (rows) => {
    const head = Object.entries(rows[0] ?? {}).map(([name, value]) => (typeof value === "number" ? `>${name}` : name));
    const cells = rows.map((row) => Object.values(row).map((value) => String(value ?? "NULL")));
    return rows.length > 0 ? tableLines({ head, rows: cells }, false) : "No rows.";
  });
}

/** A stored metric line holds one interval. Returns, in order of time, each with its series' totals until then. */
function accumulate(lines: TelemetryRecord[]): TelemetryRecord[] {
  const latest = new Map<string, TelemetryRecord>();
  const points = new Set<TelemetryRecord>();
  for (const line of lines.sort(oldestFirst)) {
    const { service, name, kind, metadata, buckets } = line;
    const key = JSON.stringify([service, name, kind, metadata, buckets?.bounds]);
    const before = latest.get(key);
    const point = { ...line };
    if (before && kind !== "gauge") {
      point.startTimeUnixNano = before.startTimeUnixNano ?? "0";
      point.value = (before.value ?? 0) + (line.value ?? 0);
      point.count = (before.count ?? 0) + (line.count ?? 0);
    }
    if (before && buckets) {
      point.min = Math.min(before.min ?? Infinity, line.min ?? Infinity);
      point.max = Math.max(before.max ?? -Infinity, line.max ?? -Infinity);
      point.buckets = {
        ...buckets,
        counts: buckets.counts.map((count, i) => count + (before.buckets?.counts[i] ?? 0)),
      };
    }
    // Back ends take one point for a series and a time.
    if (before?.ts === point.ts) points.delete(before);
    points.add(point);
    latest.set(key, point);
  }
  return [...points];
}

/** The stored records as they are to be sent. Metrics that must be summed come last. */
function* replayOf(blocks: Iterable<TelemetryRecord[]>, { settings, redactor }: Engine): Generator<TelemetryRecord> {
  const toSum: TelemetryRecord[] = [];
  const charge = answerLimit("send the metrics of a shorter time");
  for (const stored of eachOf(blocks)) {
    const record = resanitise(stored, redactor);
    const hasBuckets = !record.buckets || Array.isArray(record.buckets.counts);
    if (record.type !== "metric" || !hasBuckets || isDelta(record.kind, settings)) yield record;
    else if (typeof settings.destinations.metrics !== "string") {
      charge(JSON.stringify(record).length);
      toSum.push(record);
    }
  }
  yield* accumulate(toSum);
}

function addStored(record: TelemetryRecord, exporter: Exporter, { settings, tracer }: Engine): void {
  if (record.type === "span" && !isContext(record)) throw new Error(`span ${record.id} has no valid ids`);
  const usable = isContext(record) ? record : { ...record, traceId: undefined };
  const span = agentSpan(usable);
  if (record.type === "metric") exporter.addPoints([record], isDelta(record.kind, settings));
  else exporter.add(usable);
  if (span) tracer.follow(span.traceId ?? "", undefined, () => exporter.add(span));
}

/** Replays stored records through the outbox a chunk at a time, so that its limit is never what drops them. */
async function sendCommand({ flags, filter, engine, store, show }: Invocation): Promise<number> {
  const { destinations, general } = engine.settings;
  const reasons = Object.values(destinations).filter((destination) => typeof destination === "string");
  const tellOfOthers = (): Backlog[] => {
    const others = otherBacklogs(engine);
    for (const other of others) warn(`not sent, since it is for another destination: ${describeBacklog(other)}`);
    if (others.length > 0) warn(BACKLOG_ADVICE);
    return others;
  };
  if (reasons.length === SIGNALS.length) {
    tellOfOthers();
    throw new Error(`nothing can be sent: ${reasons[0]}`);
  }
  const replay = flags.file || filter.since;
  if (!replay && Object.values(filter).some((value) => value !== undefined))
    throw new TypeError("a filter needs --since or --file");
  for (const signal of SIGNALS) {
    const [destination, outbox] = [destinations[signal], engine.exporter.outbox(signal)];
    // What this service left for the URL while a function gave it its headers.
    if (typeof destination !== "string")
      outbox?.queues.push(queueOf(serviceIdentity(destination.url, general.serviceName), signal));
    outbox?.offerAgain(false);
  }
  const exporters = new Map([[general.serviceName, engine.exporter]]);
  const total = (key: "sent" | "dropped" | "waiting" | "refused", among = [...exporters.values()]): number =>
    sum(among.flatMap((exporter) => Object.values(exporter.status()).map((signal) => signal[key])));
  const drain = async (): Promise<boolean> => {
    const outboxes = [...exporters.values()].flatMap(({ channels }) => channels.map(({ outbox }) => outbox));
    for (const outbox of outboxes) outbox.replays = true;
    for (const exporter of exporters.values()) await exporter.drain(Infinity, MAX_FLUSH_MS);
    if (process.stderr.isTTY) process.stderr.write(`\x1b[K${showNumber(total("sent"))} sent…\r`);
    // What a running process holds is its own to send.
    return outboxes.every(({ dueAt }) => dueAt > 0);
  };
  const services = new Map<string, number>();
  let [count, broken, working] = [0, 0, await drain()];
  for (const record of replay && working ? replayOf(store.reader.select(filter), engine) : []) {
    const service = record.service ?? general.serviceName;
    const exporter = exporters.get(service) ?? new Exporter(engine, engine.exit, service);
    exporters.set(service, exporter);
    services.set(service, (services.get(service) ?? 0) + 1);
    if (!engine.failures.guard("replay", () => addStored(record, exporter, engine) ?? true)) broken++;
    if (++count % REPLAY_CHUNK === 0) working = await drain();
    if (!working) break;
  }
  working &&= await drain();
  for (const exporter of exporters.values()) exporter.close();
  if (process.stderr.isTTY) process.stderr.write("\x1b[K");
  const whose = [...services].map(([service, n]) => `${service} (${n})`).join(", ");
  if (count > 0) warn(`replayed records of ${whose}${filter.service ? "" : "; --service picks one"}`);
  else if (replay && working) warn("no stored record matches, so none was replayed");
  if (replay && !working) warn(`the replay stopped after ${count} records`);
  const [sent, dropped] = [total("sent"), total("dropped") + broken];
  const [waiting, refused] = [total("waiting", [engine.exporter]), total("refused", [engine.exporter])];
  const result = {
    sent,
    dropped,
    waiting,
    refused,
    services: Object.fromEntries(services),
    otherDestinations: tellOfOthers(),
  };
  show(result, () => `${sent} sent, ${dropped} dropped, ${waiting} waiting${refused ? `, ${refused} refused` : ""}`);
  return working && dropped + refused === 0 ? 0 : 1;
}

function forgetCommand({ flags, filter, engine, t, show }: Invocation): number {
  const { stateRoot } = engine.settings.general;
  const result = t.forget(flags.all ? { ...filter, all: true } : filter);
  if (!fs.existsSync(stateRoot)) warn(`there is no state root at ${stateRoot}`);
  show(result, ({ records, untouched }) => [
    `Forgot ${showNumber(records)} ${records === 1 ? "record" : "records"}. Not touched:`,
    ...untouched.map((place) => `  ${printable(place)}`),
  ]);
  return result.untouched.some((place) => place.includes("could not be changed")) ? 1 : 0;
}

function traceCommand({ args: [given], flags, t, show }: Invocation): void {
  // A trace whose spans are all still open has only other records.
  const id =
    given ?? t.query({ type: "span", limit: 1 })[0]?.traceId ?? t.query().find(({ traceId }) => traceId)?.traceId;
  if (id === undefined) throw new Error("no trace has been recorded");
  const records = t.trace(id);
  if (records.length === 0) throw new Error(`no trace starts with ${id}`);
  show(records, flags.mermaid ? mermaidLines : waterfallLines);
}

const READING = ["file", "json"];
const FILTERING = /* @__PURE__ */ READING.concat(/* @__PURE__ */ FILTER_KEYS.map(kebab));
const COVERING_ALL = /* @__PURE__ */ FILTERING.filter((flag) => flag !== "limit");

const COMMANDS: Record<string, Command> = {
  record: { arity: [2, Infinity], flags: [], run: recordCommand },
  run: { arity: [1, Infinity], flags: ["name"], run: runCommand },
  query: { arity: [0, 0], flags: /* @__PURE__ */ FILTERING.concat("follow"), run: queryCommand },
  trace: { arity: [0, 1], flags: ["file", "json", "mermaid"], run: traceCommand },
  summary: { arity: [0, 0], flags: COVERING_ALL, run: ({ t, filter, show }) => show(t.summary(filter), summaryLines) },
  sql: { arity: [1, Infinity], flags: READING, run: sqlCommand },
  lint: {
    arity: [0, 0],
    flags: COVERING_ALL,
    run({ store, filter, show }: Invocation): number {
      const findings = lint(store.reader.scan(criteriaOf(filter)));
      const table = { head: ["Rule", "Name", "Advice"], rows: findings.map((finding) => Object.values(finding)) };
      show(findings, () => (findings.length > 0 ? tableLines(table, false) : "No naming trouble found."));
      return findings.length > 0 ? 1 : 0;
    },
  },
  status: {
    arity: [0, 0],
    flags: READING,
    run({ flags, t, show }: Invocation): void {
      const facts = (values: object): [string, string][] =>
        Object.entries(values).map(([key, value]) => [key, String(value)]);
      if (flags.file) show({ file: flags.file, ...t.summary().totals }, (totals) => factLines(facts(totals)));
      else show(t.status(), (status) => [...factLines(statusFacts(status)), "", ...factLines(facts(status.settings))]);
    },
  },
  serve: {
    arity: [0, 0],
    flags: ["file", "port"],
    async run({ flags, store, engine }: Invocation): Promise<void> {
      const port = Number(flags.port ?? 0);
      if (!Number.isInteger(port) || port < 0 || port > 65_535)
        throw new TypeError(`--port must be 0 to 65535, not "${flags.port}"`);
      const record: Site["record"] = (event, context) => engine.record(event, {}, context);
      print(await serve(flags.file ? { store } : { store, record }, port));
    },
  },
  export: {
    arity: [0, 0],
    flags: FILTERING,
    run({ t, filter, engine, show }: Invocation): void {
      if (engine.settings.disabled || t.query({ ...filter, limit: 1 }).length === 0)
        throw new Error("there is nothing to export");
      show(t.exportBundle(filter), (bundle) => printable(describeBundle(bundle)));
    },
  },
  maintain: { arity: [0, 0], flags: ["json"], run: ({ t, show }) => show(t.maintain(), describeMaintenance) },
  send: { arity: [0, 0], flags: FILTERING, run: sendCommand },
  forget: {
    arity: [0, 0],
    flags: /* @__PURE__ */ COVERING_ALL.map((flag) => (flag === "file" ? "all" : flag)),
    run: forgetCommand,
  },
};

/** Reads the bundle through once, to count its broken lines and to know that it is one. */
async function openBundle(file: string): Promise<Reader> {
  const { bytes, valid } = await loadBundle(file).catch((error: unknown) => {
    throw new Error(`cannot read ${file}: ${messageOf(error)}`);
  });
  const counters = { brokenLines: 0 };
  const reader = new Reader(
    () => [{ open: () => bytes }],
    counters,
    () => undefined,
  );
  let count = 0;
  for (const block of reader.scan(criteriaOf())) count += block.length;
  if (count === 0) throw new Error(`${file} holds no telemetry record: it looks like ${describeContent(bytes)}`);
  if (!valid) warn(`${file} is neither UTF-8 nor UTF-16, so some characters are lost; save it as UTF-8`);
  if (counters.brokenLines > 0)
    warn(`skipped ${counters.brokenLines} of the lines in ${file}: no record, or over 1 MiB`);
  return reader;
}

function parseCommandLine(argv: string[]): { name: string; args: string[]; flags: Dictionary } {
  const names = new Set(["root", ...SWITCHES, ...Object.values(COMMANDS).flatMap(({ flags }) => flags)]);
  const options = Object.fromEntries(
    [...names].map((name) => [
      name,
      { type: SWITCHES.includes(name) ? "boolean" : "string", multiple: name === "metadata" } as const,
    ]),
  );
  // --sessionId is as good as --session-id.
  const own = argv.includes("--") ? argv.indexOf("--") : argv.length;
  const args = argv.map((arg, i) => (i < own ? arg.replace(/^--\w+/, kebab).replace(/^-h$/, "--help") : arg));
  try {
    const { values, positionals } = util.parseArgs({ args, options, allowPositionals: true });
    return { name: positionals[0] ?? "", args: positionals.slice(1), flags: values };
  } catch (error) {
    const hint = argv[0] === "run" ? "; put -- before the command" : "";
    throw new TypeError(messageOf(error).split(/\.\s/)[0] + hint);
  }
}

async function execute(argv: string[]): Promise<unknown> {
  const { name, args, flags } = parseCommandLine(argv);
  if (name === "run" && args.length > 0 && (flags.version || flags.help)) {
    throw new TypeError("put -- before the command");
  }
  if (flags.version) return print(VERSION);
  if (flags.help || name === "help") return print(HELP);
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!command)
    throw new TypeError(
      `${name ? `there is no command ${name}` : "give a command"}: ${Object.keys(COMMANDS).join(", ")}`,
    );
  const stray = Object.keys(flags).find((flag) => flag !== "root" && !command.flags.includes(flag));
  if (stray) throw new TypeError(`${name} takes no --${stray}`);
  if (args.length < command.arity[0] || args.length > command.arity[1]) {
    throw new TypeError(`usage: ${new RegExp(`^  (${name}.*?)  `, "m").exec(HELP)?.[1]}`);
  }
  // As an unset shell variable leaves it.
  const empty = Object.keys(flags).find((flag) => flags[flag] === "");
  if (empty) throw new TypeError(`--${empty} needs a value`);
  const filter = filterFrom((key) => [flags[kebab(key)] ?? []].flat().map(String));
  const { since, until } = criteriaOf(filter);
  if (since >= until) {
    const advice = until.endsWith("T00:00:00.000Z") ? "; a day means its start in UTC, so give the next day" : "";
    warn(`--until (${until}) is not after --since (${since})${advice}`);
  }

  const bundle = flags.file ? await openBundle(String(flags.file)) : undefined;
  const store = newInstance({ stateRoot: flags.root as string | undefined }, bundle);
  const { engine } = store;
  const t = telemetryOf(() => store, {});
  if (engine.settings.disabled && !flags.file && command.flags.includes("file"))
    warn("telemetry is switched off, so nothing is read");
  const show: Invocation["show"] = (value, lines) => (flags.json ? printJson(value) : print(lines(value)));
  const code = await command.run({ args, flags, filter, engine, t, store, show });
  const { brokenLines } = engine.failures.counters;
  if (brokenLines > 0) warn(`skipped ${brokenLines} of the lines in the log: no record, or over 1 MiB`);
  return code;
}

/**
 * True if the program is this file alone. A bundle that holds this file is also the running script, but there
 * the host's code comes after `endMarker`.
 */
function isProgram(endMarker: string): boolean {
  const script = attempt(() => fs.realpathSync.native(process.argv[1] ?? "")) ?? "";
  const stem = path.parse(script).name;
  const ownFrame = attempt(() => new Error().stack?.split("\n")[1]) ?? "";
  if (!stem || !(attempt(() => decodeURI(ownFrame)) ?? ownFrame).includes(stem)) return false;
  // This file is far smaller, even with a source map in it. A single executable has over 100 MB.
  if (sizeOf(script) > 2 * MIB) return false;
  const source = attempt(() => fs.readFileSync(script, "utf8")) ?? "";
  const end = source.lastIndexOf(endMarker);
  const rest = source
    .slice(end + endMarker.length, end + 2000)
    .replace(/\/\/.*|\/\*[\s\S]*?\*\/|void \w+|export ?\{[^}]*\}|0 ?&& ?\(module[^)]*\)/g, "");
  return end >= 0 && /^["'`]\)[;\s]*$/.test(rest);
}

async function main(endMarker: string): Promise<void> {
  if (!isProgram(endMarker)) return;
  process.stdout.on("error", (error) => process.exit(codeOf(error) === "EPIPE" ? 0 : 1));
  try {
    process.exitCode = finite(await execute(process.argv.slice(2))) ?? 0;
  } catch (error) {
    warn(error instanceof TypeError ? `${error.message} (see --help)` : messageOf(error));
    process.exitCode = error instanceof TypeError ? 2 : 1;
  }
}

// Marked pure, so that a bundler leaves the command line out. Given a name, since Bun would skip a bare pure call.
const commandLine: Promise<void> = /* @__PURE__ */ main("the end of telemetry.ts");
void commandLine;
