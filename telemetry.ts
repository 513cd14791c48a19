/**
 * telemetry.ts 0.1.0: events, spans, logs and metrics for Node, in one file with no dependencies.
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
 *     API, Helpers, Failures, Settings, Redaction, Sanitiser, Errors, Records, Lines, Files, Log writing,
 *     Trace context, Lifetimes, Spans, Logs, Metrics, Agents, OTLP, Outbox, Leaving, Transport, Delivery, Engine,
 *     Recorder
 *   Part 2, Bridges: records from code that knows nothing of this file.
 *     Bridge API, Console and loggers, HTTP, Bridges
 *   Part 3, Reader: the index, queries, the page and the command line.
 *     Reader API, Log reading, Bundle files, Database, Legacy import, Index, Reading, Summary, Lint, Views, Page,
 *     Routes, Telemetry, Terminal, Command line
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
const { createHash, randomFillSync, randomUUID } = process.getBuiltinModule("node:crypto");
const fs = process.getBuiltinModule("node:fs");
const os = process.getBuiltinModule("node:os");
const path = process.getBuiltinModule("node:path");
const { isDeepStrictEqual, types } = process.getBuiltinModule("node:util");
// Taken once, so that fake timers in a host's tests cannot stop the writing.
const { clearImmediate, clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } =
  process.getBuiltinModule("node:timers");
const { performance } = globalThis;

const VERSION = "0.1.0";

// ── API ─────────────────────────────────────────────────────────────────────────────────────────────────────────────
// What a caller sees. `createRecorder`, at the end of this part, returns it.

/** Every method works when detached, and none throws. */
export interface Recorder {
  /** Records an event: `record({ category: "cache", name: "miss", metadata: { key } })`. */
  record(event: TelemetryEvent): void;
  /** A view of this instance that adds `scope` to all it records: `child({ metadata: { extensionId } })`. */
  child(scope: Scope): Recorder;
  /** `log.warn("slow disk", { ms })`. An Error, as the message or an attribute, gives `exception.*`. */
  log: Record<LogLevel, (message: unknown, attributes?: Attributes) => void>;

  /** Runs `fn` in a span that ends with it. Its result or error passes through: `await span("load", load)`. */
  span<T>(name: string, fn: (span: Span) => T): T;
  /** The same, with options. */
  span<T>(name: string, options: SpanOptions, fn: (span: Span) => T): T;
  /** Starts a span that the caller ends, and that does not become the active one: `using s = startSpan("io")`. */
  startSpan(name: string, options?: SpanOptions): Span;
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

  /** Files, counters, the state of each export, and the settings in force. */
  status(): RecorderStatus;
  /** Writes and sends. True if nothing waits. Gives up after `exitTimeoutMs` without an answer, or 10 s in all. */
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
  /** The least level that is recorded. Default: "info". */
  logLevel: LogLevel;
  /** An unsampled trace is kept after all if its root takes this long. Default: 2,000. */
  slowMs: number;
  /** How long a natural exit may spend on sending, and `flush` on one answer. Default: 2,000. */
  exitTimeoutMs: number;
  /** A collector's base URL; `/v1/<signal>` is added. Default: none, so nothing leaves the machine. */
  endpoint: string;
  /** Sent with each request. Default: none. */
  headers: Record<string, string>;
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

export interface ExportStatus {
  /** Without credentials or query. */
  endpoint: string | null;
  /** Why nothing is sent, if so. */
  off: string | null;
  proxy: string | null;
  sent: number;
  waiting: number;
  dropped: number;
  lastError: string | null;
}

export interface RecorderStatus {
  version: string;
  disabled: boolean;
  log: { directory: string; fileCount: number; sizeBytes: number; recentFiles: { name: string; sizeBytes: number }[] };
  export: Record<Signal, ExportStatus>;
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

function compare(a: string | number | bigint, b: string | number | bigint): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function iso(epochMs: number): string {
  return new Date(epochMs).toISOString();
}

function digest(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 16);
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

/** Writes control and text-direction characters as JSON escapes, so that data cannot drive a terminal. */
function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  });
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

  report(kind: string, message: string): void {
    this.counters.errors++;
    this.last = printable(message.replace(/\s+/g, " "));
    if (this.reporting) return;
    this.reporting = true;
    const error = Object.assign(new Error(this.last), { code: kind });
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
const SIGNALS: Signal[] = ["traces", "metrics", "logs"];
const SAMPLERS = ["always_on", "always_off", "traceidratio"].flatMap((name) => [name, `parentbased_${name}`]);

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

function integer(variables: string[], fallback: number, least: number): Setting<number> {
  const parse = (text: string): number | undefined => (/^\d{1,15}$/.test(text) && +text >= least ? +text : undefined);
  return { variables, fallback, expected: `a whole number, ${least} or more`, parse };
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
    retentionDays: integer(["TELEMETRY_RETENTION_DAYS", "NEON_PILOT_APP_TELEMETRY_LOG_RETENTION_DAYS"], 30, 1),
    maxFileBytes: integer(["TELEMETRY_MAX_FILE_BYTES", "NEON_PILOT_APP_TELEMETRY_LOG_MAX_BYTES"], 10 * MIB, 1),
    maxTotalBytes: integer(["TELEMETRY_MAX_TOTAL_BYTES"], 1024 * MIB, 1),
    maxIndexEvents: integer(["TELEMETRY_MAX_INDEX_EVENTS", "NEON_PILOT_APP_TELEMETRY_MAX_EVENTS"], 50_000, 1000),
    maxTraceRows: integer(["TELEMETRY_MAX_TRACE_ROWS", "NEON_PILOT_TRACE_TABLE_MAX_ROWS"], 50_000, 1),
    logLevel: oneOf(["TELEMETRY_LOG_LEVEL"], "info", LOG_LEVELS),
    slowMs: integer(["TELEMETRY_SLOW_MS"], 2000, 0),
    exitTimeoutMs: integer(["TELEMETRY_EXIT_TIMEOUT_MS"], 2000, 0),
    serviceName: anyText(["OTEL_SERVICE_NAME"]),
    sampler: oneOf(["OTEL_TRACES_SAMPLER"], "parentbased_traceidratio", SAMPLERS),
    sampleRatio: ratio(["OTEL_TRACES_SAMPLER_ARG"], 1),
    sendDelayMs: integer(["OTEL_BSP_SCHEDULE_DELAY"], 5000, 0),
    metricIntervalMs: integer(["OTEL_METRIC_EXPORT_INTERVAL"], 10_000, 1),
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
    headers: anyText(otlp("HEADERS")),
    timeoutMs: integer(otlp("TIMEOUT"), 10_000, 0),
    compression: oneOf<string>(otlp("COMPRESSION"), "none", ["none", "gzip"]),
    protocol: oneOf<string>(otlp("PROTOCOL"), "http/json", ["http/json", "http/protobuf", "grpc"]),
    ca: anyText(otlp("CERTIFICATE")),
    key: anyText(otlp("CLIENT_KEY")),
    cert: anyText(otlp("CLIENT_CERTIFICATE")),
  },
};

type Values<Table> = { [K in keyof Table]: Table[K] extends Setting<infer T> ? T : never };

interface Destination {
  url: URL;
  headers: Record<string, string>;
  timeoutMs: number;
  gzip: boolean;
  /** Paths of PEM files. */
  tls: Optional<Record<"ca" | "key" | "cert", string>>;
}

interface Settings {
  disabled: boolean;
  general: Values<typeof SETTINGS.general>;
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
  const decode = (part: string): string => attempt(() => decodeURIComponent(part.trim())) ?? part.trim();
  const entries = text.split(",").filter((entry) => entry.trim());
  return entries.map((entry) => {
    const at = entry.indexOf("=");
    return [decode(entry.slice(0, Math.max(at, 0))), decode(entry.slice(at + 1))];
  });
}

/** Looks settings up under the prefix, and reports each bad one once. */
class Environment {
  readonly prefix: string;
  readonly env: Env;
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
      if (value === undefined) {
        this.complain(name, `must be ${setting.expected}, not "${text.slice(0, 40)}"; using ${setting.fallback}`);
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
    return path.resolve(text.replace(/^~(?=$|[\\/])/, () => tidy(this.env.HOME) || attempt(os.homedir) || os.tmpdir()));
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

function readDestination(signal: Signal, options: TelemetryOptions, environment: Environment): Destination | string {
  const values = environment.read(SETTINGS.signal, {}, signal);
  const source = (key: keyof typeof values): string => environment.sourceOf(SETTINGS.signal[key], signal);
  const inCode = tidy(options.endpoint);
  const address = inCode || values.signalUrl || values.baseUrl;
  if (values.exporter.toLowerCase() === "none") return `${source("exporter")} is none`;
  if (!address) return `no endpoint: set ${source("baseUrl")}`;
  if (!/(^|,) *otlp *(,|$)/i.test(values.exporter)) {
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
  if (inCode || !values.signalUrl) url.pathname = `${url.pathname.replace(/\/+$/, "")}/v1/${signal}`;

  // The environment's credentials are meant for the environment's endpoint.
  const headers = options.headers
    ? readHeaders(Object.entries(options.headers), "option headers", environment)
    : readHeaders(parsePairs(inCode ? "" : values.headers), source("headers"), environment);
  const files = (["ca", "key", "cert"] as const).filter((key) => !inCode && values[key]);
  const tls = Object.fromEntries(files.map((key) => [key, environment.path(values[key])]));
  const timeoutMs = Math.min(values.timeoutMs || Infinity, 10 * MINUTE);
  return { url, headers, tls, timeoutMs, gzip: values.compression === "gzip" };
}

function perSignal<T>(make: (signal: Signal) => T): Record<Signal, T> {
  return { traces: make("traces"), metrics: make("metrics"), logs: make("logs") };
}

function readSettings(options: TelemetryOptions, failures: Failures): Settings {
  const switches = new Environment(options, failures);
  const names = ["TELEMETRY_DISABLED", switches.nameOf("TELEMETRY_DISABLED"), switches.nameOf("OTEL_SDK_DISABLED")];
  const disabledBy = switches.isOn("option disabled", options.disabled ?? "")
    ? "option disabled"
    : names.find((name) => switches.isOn(name));
  // What is switched off stays silent about its other settings.
  const environment = disabledBy ? new Environment(options, new Failures(noop)) : switches;
  const { env, prefix } = environment;

  const general = environment.read(SETTINGS.general, options);
  const inherited = environment.read(SETTINGS.inherited, {});
  const pairs = parsePairs(inherited.resource);
  if (pairs.some(([key]) => !key)) {
    environment.complain(environment.sourceOf(SETTINGS.inherited.resource), "has an entry that is not key=value");
  }
  const own: Dictionary = { ...options.resource };
  const resource = { ...Object.fromEntries(pairs.filter(([key]) => key)), ...own };
  const serviceNames = [options.serviceName, own["service.name"], general.serviceName, resource["service.name"]];
  general.serviceName = serviceNames.map(tidy).find(Boolean) ?? "unknown_service:node";
  general.stateRoot = environment.path(
    general.stateRoot || `${tidy(env.XDG_STATE_HOME) || "~/.local/state"}/neon-pilot`,
  );
  if (options.sampleRatio !== undefined && general.sampler !== "traceidratio") {
    general.sampler = SETTINGS.general.sampler.fallback;
  }

  const offBy = disabledBy ?? (environment.isOn("DO_NOT_TRACK") ? "DO_NOT_TRACK" : undefined);
  const destinations = perSignal((signal) =>
    offBy ? `${offBy} is set` : readDestination(signal, options, environment),
  );
  return { ...inherited, disabled: Boolean(disabledBy), general, env, prefix, resource, destinations };
}

// ── Redaction ───────────────────────────────────────────────────────────────────────────────────────────────────────
// What counts as a secret, by its key or by its look. Every pattern runs in linear time.

const REDACTED = "[REDACTED]";
const SECRET_WORD =
  "(?:passw(?:or)?d|passphrase|passcode|[_-]p(?:ass|wd)|secret|token|credential|(?:api|access|account|admin|auth|deploy|" +
  "private|secret|signing|encryption|license|master|ssh|subscription|openai|anthropic|stripe)[_-]?key)";
/** What may follow the word in a secret's name. Anything else, as in tokenCount or PASSWORD_FILE, names no secret. */
const SECRET_ENDING =
  "(?:(?<!token)s)?(?:[_-]?(?:value|hash|header|string|text|plain|raw|pem|base|confirm|confirmation|old|new|" +
  "dev|test|staging|prod|production|live|\\d{1,14}(?!\\d))){0,2}";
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
    `system_?instructions|(?:(?:message|msg|prompt)\\d*|_\\d+)_?(?:content|text|body)|${COUNTING}_?token|session_?tokens|` +
    "tool_call_(?:arguments|result))$|^(?:content|contents|pass|auth|(?:gen_ai_)?completion)$",
);
const SECRET_FLAG = new RegExp(`^--?[\\w-]{0,40}${SECRET_WORD}${SECRET_ENDING}$`, "i");

interface ValueRule {
  id: string;
  /** Text in which the rule finds a secret. The tests check both examples, and that `SUSPECT` lets this one through. */
  takes: string;
  /** Text that comes close, and stays as it is. */
  leaves: string;
  /** The first group is the secret; without a group, the whole match. The secret ends where the match does. */
  pattern: RegExp;
  confirm?: (secret: string, match: string) => boolean;
}

function isWord(text: string): boolean {
  return /^[A-Za-z]?[a-z]{0,15}\W?$/.test(text);
}

/** "Unexpected token: end" and "cannot read secret: EACCES" give a cause, not a value. */
function isProse(secret: string, match: string): boolean {
  if (!/^(?!pass)[a-z ]+: [^"']/i.test(match)) return false;
  const isCause = /^([1-5]?\d\d?|E[A-Z]{4,15}|permission|not|no|invalid|missing|expired|required)\W?$/.test(secret);
  return isCause || (/^(token|API key):/.test(match) && isWord(secret));
}

function passesLuhn(text: string): boolean {
  const digits = [...text.replace(/\D/g, "")].reverse().map(Number);
  return sum(digits.map((digit, i) => (i % 2 ? ((digit * 2) % 10) + (digit > 4 ? 1 : 0) : digit))) % 10 === 0;
}

const VALUE_RULES: ValueRule[] = [
  {
    id: "private_key",
    takes: "-----BEGIN PRIVATE KEY----- abc",
    leaves: "-----BEGIN PUBLIC KEY----- abc",
    pattern: /-----BEGIN [A-Z ]{0,30}PRIVATE KEY.*?(?:-----END [A-Z ]{0,50}-----|$)/gs,
  },
  {
    id: "bearer",
    takes: "Bearer abc123",
    leaves: "the bearer of news",
    pattern: new RegExp(`${WORD_START}bearer(?:[ \\t]+|%20)([\\w.~+/=-]+)`, "gi"),
    confirm: (secret) => !isWord(secret),
  },
  {
    id: "basic",
    takes: "Basic bWU6cHc=",
    leaves: "basic training",
    pattern: /basic[ \t]+([a-z\d+/]{4,}={0,2})/gi,
    confirm: (secret) => !isWord(secret) && /^[^:\p{Cc}\ufffd]*:[^\p{Cc}]*$/u.test(`${Buffer.from(secret, "base64")}`),
  },
  {
    id: "jwt",
    takes: "eyJabcdefghij.eyJabc.sig",
    leaves: "eyJabcdefghijk",
    pattern: /eyJ[\w.-]{10,}/g,
    confirm: (secret) => /^[\w-]{10,}\.[\w-]{2}/.test(secret),
  },
  {
    id: "provider_key",
    takes: "sk-abcdefgh12345678",
    leaves: "npm_package_description",
    pattern: new RegExp(`${WORD_START}(?:${PROVIDER_PREFIX}[\\w.-]{15,}[\\w-]|A[KS]IA[A-Z\\d]{16})`, "g"),
    // Names such as npm_package_version have the prefix, but no random part.
    confirm: (secret) => /[A-Za-z\d]{16}|\d{9}|(?:[a-z]\d?[A-Z].{0,12}){2}/.test(secret),
  },
  {
    id: "url_userinfo",
    takes: "postgres://me:pw@db/app",
    leaves: "ssh://git@host/app",
    pattern:
      /:\/\/([^\s/?#:"]*:(?!\d+[?#])[^\s/"]*|(?!git@)[^\s/?#"]+|[\w.-]+:(?!\d*[/?#])[^\s"@:,]{1,200}(?<!\/))(?=@)/g,
  },
  {
    id: "url_query",
    takes: "/p?sig=abc123",
    leaves: "/p?page=2",
    pattern: /[?&](?:key|sig|code|auth|jwt|pass|[\w-]{0,20}signature)=([^\s&#"']+)/gi,
  },
  {
    id: "header",
    takes: "Authorization: Key abc",
    leaves: "authorization failed",
    pattern: /authorization\\?["']?[ \t]*[:=][ \t]*\\?["']?((?:[a-z][a-z\d-]{0,19} )?[^\s"']+)/gi,
  },
  {
    id: "header",
    takes: "Cookie: sid=abc",
    leaves: "cookie: none",
    pattern: /cookie\\?["']?[ \t]*[:=][ \t]*\\?["']?([^\s="']{1,100}=(?:[^\r\n"']|(?<==)"[^\s",]{1,200}")*)/gi,
  },
  {
    id: "assignment",
    takes: "DB_PASSWORD=abc",
    leaves: "PASSWORD_FILE=/run/p",
    pattern: new RegExp(
      `(?:[_-]?${SECRET_WORD}(?!(?<=${COUNTING}_?token)["']?[=:] ?[\\d.]+(?![\\w-]))|api key|;pwd|:_auth)${SECRET_ENDING}` +
        `(?:\\\\?["']|\\](?==)|%5D)?[ \\t]*(?:=>?|%3D|:(?!:))[ \\t]*(?!${NO_VALUE})${ASSIGNED}`,
      "gi",
    ),
    confirm: (secret, match) => !isProse(secret, match),
  },
  {
    id: "content",
    takes: '{"content":"my diary"}',
    leaves: '{"contentType":"text"}',
    pattern: /"(?:\w{0,20}prompt|content)" ?: ?"((?:[^"\\]|\\.)+)/gi,
  },
  {
    id: "flag",
    takes: "login --token abc",
    leaves: "login --token --verbose",
    pattern: new RegExp(
      `(?<![^\\s"'])--?[\\w-]{0,40}${SECRET_WORD}${SECRET_ENDING}(?:[ \\t]+|["'], ?)(?!["']?-)${ASSIGNED}`,
      "gi",
    ),
  },
  {
    id: "flag",
    takes: "curl -u me:pw",
    leaves: "docker run -u 1000:1000",
    pattern: /(?<!\S)(?:-u|--user)[ =]["']?(?!\d+:)([^\s:"']+:[^\s"'/][^\s"']*)/g,
  },
  {
    // But not git@host, a URL's user, pkg@1.2.3-rc.x, icon@2x.png or the stack frame run@app.js:1:2.
    id: "email",
    takes: "jane@example.com",
    leaves: "pkg@1.2.3-rc.x",
    pattern: new RegExp(
      '(?<![\\w.%+-])(?!git@)[\\w.%+-]{1,200}(?:@|%40)(?<!://[^\\s/?"]{1,200})' +
        "(?!v?\\d+\\.[\\dx]|\\dx\\.|[\\w.-]{1,200}\\.[cm]?[jt]sx?:\\d)(?:[a-z\\d-]+\\.)+[a-z]{2,}",
      "gi",
    ),
  },
  {
    id: "card",
    takes: "4111 1111 1111 1111",
    leaves: "4111 1111 1111 1112",
    pattern: /(?<![\w.-])(?=[3-6]|2[2-7])(?:\d{4}(?:[ -]?\d{4}){3}|3\d{3}[ -]?\d{6}[ -]?\d{4,5})(?![\w-]|\.\d)/g,
    confirm: passesLuhn,
  },
];

/**
 * Text that fails this one test holds nothing for any rule above, and no surrogate. Most text does. Long lists of words
 * are tried backwards from their common ending, which takes a third of the time.
 */
const SUSPECT = new RegExp(
  `[@=\\ud800-\\udfff]|p(?:ass|wd|rompt")|s(?:ecret|lack)|token|c(?:redential|ontent")|key(?<=${SECRET_WORD}|api key)|` +
    `a(?:uthoriz|iza|[ks]ia)|b(?:earer|asic)|eyj|%40|[-_.](?:(?<=${PROVIDER_PREFIX})|----|u |-user|auth)|` +
    "\\d{4}[ -]?\\d{4}[ -]?\\d\\d",
  "i",
);

interface KeyVerdict {
  kind: "plain" | "secret" | "content" | "allowed";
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

  constructor(options: TelemetryOptions["redact"], failures: Failures) {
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
    this.#rules = [...VALUE_RULES, ...custom.map((pattern) => ({ id: "custom", pattern }))];
  }

  /** True if `item` is the value of a secret that the last of `items` names, as in argv or raw headers. */
  followsSecretName(items: unknown[], item: unknown): boolean {
    const before = items.at(-1);
    if (typeof before !== "string" || before.length > 60) return false;
    if (SECRET_FLAG.test(before)) return true;
    if (typeof item !== "string") return false;
    if (/^(-u|--user)$/.test(before)) return /^(?!\d+:)[^\s:]+:[^/]/.test(item.slice(0, 200));
    if (items.length % 2 === 0 || this.judge(before).kind !== "secret" || !/^[\w-]+$/.test(before)) return false;
    // A list of fields, files or packages holds no value.
    return !/^([A-Za-z_-]{0,20}|[A-Z_]{1,40}|[\w./-]{1,100}(\.[a-z]{1,4}|@[\d.]+))$/.test(item);
  }

  suspects(text: string): boolean {
    return this.#rules.length > VALUE_RULES.length || SUSPECT.test(text);
  }

  /** The first `keep` characters without their secrets. The rest is read to know a secret that starts among them. */
  redact(text: string, keep: number, onRule: (id: string) => void): string {
    const found: { id: string; start: number; end: number }[] = [];
    for (const { id, pattern, confirm } of this.#rules) {
      pattern.lastIndex = 0;
      for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
        const secret = id === "custom" ? match[0] : (match[1] ?? match[0]);
        const end = pattern.lastIndex;
        if (!match[0]) pattern.lastIndex += 2;
        if (!secret || secret === REDACTED || confirm?.(secret, match[0]) === false) continue;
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
      return words.replace(/[^\p{L}\d]+/gu, "_").replace(/^_|_$/g, "");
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
    return SECRET_KEY.test(name) && key !== "PWD" ? "secret" : "plain";
  }
}

// ── Sanitiser ───────────────────────────────────────────────────────────────────────────────────────────────────────
// The one way in: it turns anything into bounded, redacted JSON.

const LIMITS = { category: 120, name: 160, sessionId: 160, runId: 200, route: 500, text: 4000, items: 128, depth: 8 };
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
  text(text: string, limit = LIMITS.text, allowed = false): string {
    if (text.length <= limit && !this.#redactor.suspects(text)) return text;
    const huge = text.length > limit + LOOKAHEAD;
    let result = text.slice(0, limit + LOOKAHEAD);
    if (!allowed) result = this.#redactor.redact(result, huge ? limit : result.length, (id) => this.#note(id));
    if (huge || result.length > limit) {
      this.truncated = true;
      // Through a Buffer, since a slice would keep the whole of a huge string alive.
      return Buffer.from(result.slice(0, limit).replace(/[\ud800-\udbff]$/, "")).toString();
    }
    return result.replace(/\p{Surrogate}/gu, "\ufffd");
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
    const keys = source.constructor !== Object && isError(source) ? [...new Set([...ERROR_KEYS, ...own])] : own;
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
      const isLabelled = kind === "plain" && (key === "value" || key === "Value") && this.#namesSecret(source);
      const value = this.#read(source, key, isLabelled ? "secret" : kind, depth);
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

  /** True for such as `{ name: "DB_PASSWORD", value }`. */
  #namesSecret(source: Dictionary): boolean {
    const label = attempt(() => source.name ?? source.key ?? source.Name ?? source.Key);
    return typeof label === "string" && this.#redactor.judge(label).kind === "secret";
  }

  /** Metadata that was sanitised before brings its marks along. */
  #takeMark(source: Dictionary, key: string): boolean {
    if (key === TRUNCATED_KEY) this.truncated ||= source[key] === true;
    else if (key === RULES_KEY) for (const id of this.text(String(source[key]), 200).split(",")) this.#note(id);
    else return false;
    return true;
  }

  #read(source: object, key: string | number, kind: KeyVerdict["kind"], depth: number): Json | undefined {
    try {
      const value = (source as Dictionary)[key];
      if (kind === "plain" || value === null || value === undefined) return this.value(value, depth + 1);
      if (kind === "allowed" && typeof value === "string" && this.size < this.#full) {
        this.size += Math.min(value.length, LIMITS.text);
        return this.text(value, LIMITS.text, true);
      }
      const harmless =
        kind === "allowed" || typeof value === "boolean" || (kind === "content" && finite(value) !== null);
      return harmless ? this.value(value, depth + 1) : this.#note(kind === "secret" ? "secret_key" : "content_key");
    } catch (error) {
      return this.#unreadable(error);
    }
  }
}

// ── Errors ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// Whatever was thrown, as an outcome and as attributes.

function outcomeOf(error: unknown): Outcome {
  return attempt(() => isObject(error) && error.name === "AbortError") ? "interrupted" : "error";
}

/** The `exception.*` attributes of anything thrown. The stack trace goes on into its causes. */
function exceptionOf(error: unknown): Record<string, string | undefined> {
  const brief = (thrown: unknown): string =>
    messageOf(isObject(thrown) ? (thrown.message ?? thrown.code ?? thrown) : thrown);
  if (!isError(error)) return { "exception.type": typeof error, "exception.message": brief(error) };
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

// ── Records ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// A record's fields, its id and time, and what counts as failed.

/** What the sections that make records need from the engine. */
interface Core {
  readonly settings: Settings;
  readonly failures: Failures;
  readonly redactor: Redactor;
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
  sanitiser.add(inner.metadata);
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

/** What was worked out for the latest record, and serves the next one of the same millisecond. */
const lastStamp = { epochMs: 0, ts: "", day: "", idStart: "", serial: 0 };

/** Gives a record its time and id. Ids count up within a millisecond, so `ts` then `id` is the order of recording. */
function stamp(record: TelemetryRecord, epochMs: number): void {
  if (epochMs !== lastStamp.epochMs || lastStamp.serial >= 0xffff || !lastStamp.ts) {
    const uuid = randomUUID();
    lastStamp.epochMs = epochMs;
    lastStamp.ts = iso(epochMs);
    lastStamp.day = lastStamp.ts.slice(0, 10);
    lastStamp.idStart = uuid.slice(0, 32);
    lastStamp.serial = Number.parseInt(uuid.slice(32), 16) >> 1;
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
function resanitise(record: TelemetryRecord, redactor: Redactor, budget = MAX_LINE_BYTES): TelemetryRecord {
  const sanitiser = new Sanitiser(redactor, budget);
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

/** Makes one piece of text that is used many times. V8 keeps `a + b` as two, and would walk them at each use. */
function joined(...parts: string[]): string {
  return parts.join("");
}

/** Writes a field whose few values come again and again. */
function textField(key: string): (value: string | null | undefined) => string {
  const present = cached((value) => joined(`,"${key}":`, JSON.stringify(value)));
  const absent = joined(`,"${key}":`, "null");
  return (value) => (value == null ? absent : present(value));
}

const FIELD = {
  source: textField("source"),
  category: textField("category"),
  name: textField("name"),
  sessionId: textField("sessionId"),
  runId: textField("runId"),
  route: textField("route"),
  type: textField("type"),
  service: textField("service"),
};

/** The same text as JSON.stringify gives, in half its time for the two commonest kinds of record. */
function stringify(record: TelemetryRecord): string {
  const { type, traceId, parentSpanId } = record;
  const isPlainSpan =
    type === "span" && !(record.message || record.events || record.links || record.dropped || record.traceState);
  if (type !== "event" && !isPlainSpan) return JSON.stringify(record);
  let line =
    `{"schemaVersion":1,"id":"${record.id}","ts":"${record.ts}"${FIELD.source(record.source)}` +
    `${FIELD.category(record.category)}${FIELD.name(record.name)}${FIELD.sessionId(record.sessionId)}` +
    `${FIELD.runId(record.runId)}${FIELD.route(record.route)},"status":${record.status},` +
    `"durationMs":${record.durationMs},"count":${record.count},"value":${record.value},` +
    `"metadata":${JSON.stringify(record.metadata)}${FIELD.type(type)}${FIELD.service(record.service)}`;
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

// ── Files ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// What the log and the outbox both need of the disk.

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

function countLines(data: Buffer): number {
  let count = 0;
  for (let at = data.indexOf(NEWLINE); at >= 0; at = data.indexOf(NEWLINE, at + 1)) count++;
  return count;
}

/** Opens a file that only its owner may read, making its directories as needed. */
function openPrivate(file: string, flags: string): number {
  fs.mkdirSync(path.dirname(file), { recursive: true, mode: 0o700 });
  return fs.openSync(file, flags, 0o600);
}

function listDirectory(directory: string): string[] {
  return attempt(() => fs.readdirSync(directory)) ?? [];
}

function sizeOf(file: string): number {
  return attempt(() => fs.statSync(file).size) ?? 0;
}

function remove(file: string): boolean {
  return attempt(() => fs.unlinkSync(file) ?? true) ?? false;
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
function listLogFiles(directory: string): LogFile[] {
  const files = listDirectory(directory).flatMap((name) => {
    const [, day, segment = 0] = LOG_NAME.exec(name) ?? [];
    return day ? [{ name, path: directory + path.sep + name, day, segment: Number(segment) }] : [];
  });
  return files.sort((a, b) => compare(a.day, b.day) || a.segment - b.segment || compare(b.name, a.name));
}

/** `end` is its size after this writer's last append. */
type OpenLogFile = { fd: number; path: string; segment: number; end: number };
/** The seam for whatever keeps a copy of the log. */
interface LogFollower {
  logHasGrown(): void;
  /** False keeps the file a while, unless it is `urgent`: the log is twice its size limit. */
  mayDelete(file: LogFile, urgent: boolean): boolean;
  /** The caller is waiting anyway, in a flush or at the exit. */
  catchUp(): void;
  close(): void;
}

class LogWriter {
  readonly directory: string;
  /** Records that could not be written, and that no line tells of yet. */
  lost = 0;
  failing = false;
  follower: LogFollower | undefined;
  readonly #limits: Settings["general"];
  readonly #failures: Failures;
  readonly #pending = new LineBuffer();
  #day = "";
  #file: OpenLogFile | undefined;
  #totalBytes = 0;
  #lookedAt = 0;

  constructor({ settings, failures }: Core) {
    this.directory = path.join(settings.general.stateRoot, "logs", "telemetry");
    this.#limits = settings.general;
    this.#failures = failures;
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
      for (let done = this.#append(data); done < data.length; done = this.#append(data)) data = data.subarray(done);
      this.#failures.counters.written += count;
      this.failing = false;
    } catch (error) {
      const lost = countLines(data);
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
    const { retentionDays, maxTotalBytes } = this.#limits;
    const firstDay = iso(Math.max(0, Date.now() - retentionDays * DAY)).slice(0, 10);
    const files = listLogFiles(this.directory).map((file) => ({ ...file, size: sizeOf(file.path) }));
    const result = { deletedFiles: 0, freedBytes: 0 };
    let total = sum(files.map((file) => file.size));
    for (const file of files) {
      if (file.day >= firstDay && (total <= maxTotalBytes || file === files.at(-1))) break;
      if (file.path === this.#file?.path) continue;
      const urgent = total > 2 * maxTotalBytes;
      if (this.follower?.mayDelete(file, urgent) === false && !urgent) break;
      if (!remove(file.path)) continue;
      total -= file.size;
      result.deletedFiles++;
      result.freedBytes += file.size;
    }
    // What could not be freed must not make every write try again.
    this.#totalBytes = total > maxTotalBytes ? maxTotalBytes * 0.9 : total;
    return result;
  }

  /** Writes as many whole lines as the current file has room for, and returns their length. */
  #append(data: Buffer): number {
    const wasOpen = this.#file;
    const file = wasOpen ?? this.#open(0);
    // Others may have added to the file, or deleted or moved it.
    const { size, nlink, ino } = fs.fstatSync(file.fd);
    if (wasOpen && (nlink === 0 || this.#wasMoved(file.path, ino))) {
      this.close();
      return 0;
    }
    const torn = size !== file.end && endsInHalfLine(file.fd, size);
    const room = Math.min(this.#limits.maxFileBytes, this.#limits.maxTotalBytes) - size - Number(torn);
    let length = data.length <= room ? data.length : data.lastIndexOf(NEWLINE, Math.max(room - 1, 0)) + 1;
    // Another writer may have rolled over for a longer line. Newer records must not go into an older file.
    const isLeft = room < MAX_LINE_BYTES && fs.existsSync(this.#pathOf(file.segment + 1));
    if (isLeft || (length === 0 && size > 0)) {
      this.#open(file.segment + 1);
      return 0;
    }
    length ||= data.indexOf(NEWLINE) + 1;
    if (torn) fs.writeSync(file.fd, "\n");
    const written = fs.writeSync(file.fd, data, 0, length);
    this.#totalBytes += written;
    if (this.#totalBytes > this.#limits.maxTotalBytes) this.prune();
    file.end = written === length ? size + Number(torn) + length : -1;
    if (written === length) return length;
    // A full disk takes a part. The line it cut is tried again, whole.
    const whole = data.subarray(0, written).lastIndexOf(NEWLINE) + 1;
    if (whole === 0) throw new Error("the disk took only part of a line");
    return whole;
  }

  /** Looking a path up is slower than the write itself, so it is done once a millisecond at most. */
  #wasMoved(file: string, inode: number): boolean {
    if (this.#lookedAt === lastStamp.epochMs) return false;
    this.#lookedAt = lastStamp.epochMs;
    return attempt(() => fs.statSync(file).ino) !== inode;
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
    const segment = Math.max(least, ...newest.slice(-2));
    const name = this.#pathOf(segment);
    const file = { fd: openPrivate(name, "a+"), path: name, segment, end: 0 };
    this.#file = file;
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
  if (!isContext(context) && !isDeepStrictEqual(context, NO_CONTEXT)) {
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
  const entries = Symbol.iterator in carrier ? [...(carrier as Iterable<[string, unknown]>)] : Object.entries(carrier);
  return entries.flatMap(([key, value]) => (String(key).toLowerCase() === name ? (value ?? []) : [])).join(",");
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

const entropy = { hex: "", used: 0 };

function randomHex(digits: number): string {
  if (entropy.used + digits > entropy.hex.length) {
    entropy.hex = randomFillSync(Buffer.allocUnsafe(4096)).toString("hex");
    entropy.used = 0;
  }
  entropy.used += digits;
  return entropy.hex.slice(entropy.used - digits, entropy.used);
}

// ── Lifetimes ───────────────────────────────────────────────────────────────────────────────────────────────────────
// When a function's work is over, which is what a span or a timer waits for.

/** Runs `fn` and tells `done` how it ended: at once if it is sync, else when its promise settles. */
function watch<T>(fn: () => T, done: (outcome: Outcome, error?: unknown) => void): T {
  const pass = <V>(value: V): V => {
    done("ok");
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
  if (!isObject(result) || typeof attempt(() => (result as Dictionary).then) !== "function") return pass(result);
  // A new promise, so that a rejection nobody handles is still unhandled.
  const watched = Promise.resolve(result).then(pass, rethrow);
  if (!(result instanceof Promise)) return watched as T;
  // But a subclass has methods, and a promise such as that of exec() has keys, which the caller may need.
  if (result.constructor === Promise) return Object.assign(watched, Object.fromEntries(Object.entries(result))) as T;
  watched.catch(noop);
  return result;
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

/** The part of a trace under one local root. While `verdict` is "hold", its finished spans wait in `held`. */
interface LocalTrace {
  rootId: string;
  verdict: "keep" | "hold" | "drop";
  held: TelemetryRecord[];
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
    return this.change(() => this.addEvent("exception", exceptionOf(error)));
  }

  setStatus(outcome: Outcome, message?: string): this {
    return this.change(({ record, sanitiser }) => {
      if (!OUTCOMES.includes(outcome)) throw new TypeError(`setStatus takes one of ${OUTCOMES.join(", ")}`);
      const text = sanitiser.field(message);
      record.outcome = outcome;
      if (text) record.message = text;
      else delete record.message;
    });
  }

  /** Ends the span as the work in it ended. */
  endAs(outcome: Outcome, error?: unknown): void {
    if (outcome !== "ok") {
      this.change(() => {
        this.setStatus(outcome);
        const exception = exceptionOf(error);
        this.setStatus(outcome, exception["exception.message"]);
        if (outcome !== "error") return;
        this.setAttribute("error.type", exception["exception.type"]).addEvent("exception", exception);
      });
    }
    this.end();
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

  run<T>(name: string, options: SpanOptions | undefined, scope: Scope, fn: (span: LiveSpan) => T): T {
    const span = this.start(name, options, scope);
    // Switched off, there is nothing to follow but a parent that the caller gives.
    if (this.#core.settings.disabled && span.context === (this.context() ?? NO_CONTEXT)) return fn(span);
    // Watched from within, since a lazy thenable such as a query builder starts its work only then.
    const end = (outcome: Outcome, error?: unknown): void => span.endAs(outcome, error);
    return this.#active.run(span, watch<T>, () => fn(span), end);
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
    trace.held.push(record);
    if (slow || record.outcome === "error") {
      trace.verdict = "keep";
      for (const held of this.#release(trace)) this.#core.emit(held);
    } else if (isRoot || trace.verdict === "drop") {
      trace.verdict = "drop";
      this.failures.counters.sampledOut += this.#release(trace).length;
    } else {
      this.#hold(trace, chars + 500);
    }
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
    sanitiser.add(options.attributes);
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

  #release(trace: LocalTrace): TelemetryRecord[] {
    this.#holding.delete(trace);
    this.#heldChars -= trace.heldChars;
    trace.heldChars = 0;
    return trace.held.splice(0);
  }
}

function addLinks(record: TelemetryRecord, sanitiser: Sanitiser, links: NonNullable<SpanOptions["links"]>): void {
  const kept = links.slice(0, LIMITS.items).flatMap((link) => {
    const context = contextOf(link);
    if (context?.traceState) context.traceState = sanitiser.text(context.traceState);
    return context ? { ...context, attributes: sanitiser.apart("attributes" in link ? link.attributes : null) } : [];
  });
  if (kept.length > 0) record.links = kept;
  countDropped(record, sanitiser, "links", links.length - kept.length);
}

// ── Logs ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// What a call of `log.info` and its kin becomes.

function logRecord(
  level: LogLevel,
  message: unknown,
  attributes: unknown,
  scope: Scope,
  sanitiser: Sanitiser,
): TelemetryRecord {
  const record = newRecord("log", "log", level, scope);
  const values = (): unknown[] => (attributes?.constructor === Object ? Object.values(attributes) : []);
  const error = [message, attributes, ...(attempt(values) ?? [])].find(isError);
  sanitiser.add(scope.metadata);
  if (error) sanitiser.add(attempt(() => ({ ...exceptionOf(error), "exception.code": codeOf(error) })));
  // An error given as the attributes has told its message and stack already.
  sanitiser.add(error && attributes === error ? attempt(() => ({ ...error, code: undefined })) : attributes);
  // An object is sanitised before it becomes text, while its keys can still be told from its values.
  const body = isError(message) ? messageOf(message) : sanitiser.value(message);
  record.message = sanitiser.text(isObject(body) ? JSON.stringify(body) : String(body ?? ""));
  record.metadata = sanitiser.finish();
  return record;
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
  #collectedAt = Date.now();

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
      if (measured && !(isGauge && interval.value === logged)) lines.push(this.#record(series, interval));
      if (measured || (!delta && total.count > 0)) points.push(this.#record(series, delta ? interval : total));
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

  #record(series: Series, { value, count, min, max, counts, since }: Tally): TelemetryRecord {
    return {
      ...newRecord("metric", "metric", this.name, {}),
      count,
      value,
      metadata: series.attributes,
      kind: this.kind,
      unit: this.unit,
      startTimeUnixNano: `${since}000000`,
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
    if (settings.disabled) return undefined;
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
    if (!metric) return;
    try {
      metric.measure(value, scope.metadata ? { ...scope.metadata, ...attributes } : attributes);
      if (this.changed) return;
      this.changed = true;
      if (!this.#start()) this.collect(false);
    } catch (error) {
      this.#core.failures.drop("metric", `${metric.kind} ${metric.name} refused a value: ${messageOf(error)}`);
    }
  }

  observe(observer: () => void): () => void {
    if (this.#start()) this.#observers.add(observer);
    return () => this.#observers.delete(observer);
  }

  /** With `always`, totals are exported even if nothing changed, as back ends expect of the regular collection. */
  collect(observe = true, always = false): void {
    const { failures, settings } = this.#core;
    if (observe) for (const observer of this.#observers) failures.guard("metric", observer);
    if (!this.changed && !always) return;
    this.changed = false;
    const now = Date.now();
    for (const metric of this.#metrics.values()) {
      const delta = settings.general.temporality !== "cumulative" && metric.kind !== "upDownCounter";
      const { lines, points } = metric.collect(now, delta);
      failures.guard("metric", () => this.#onCollect(lines, points, now, delta));
    }
  }

  close(): void {
    clearInterval(this.#timer);
    this.#observers.clear();
  }

  #start(): boolean {
    if (!this.#core.wake()) return false;
    const intervalMs = Math.min(this.#core.settings.general.metricIntervalMs, MAX_TIMER_MS);
    this.#timer ??= setInterval(() => this.collect(true, true), intervalMs).unref();
    return true;
  }
}

// ── Agents ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// The four agent events: for each field, its key in the metadata and its column in the index.

const MODEL = "gen_ai.request.model";
const TOOL = "gen_ai.tool.name";
const INPUT_TOKENS = "gen_ai.usage.input_tokens";
const OUTPUT_TOKENS = "gen_ai.usage.output_tokens";
const CACHE_READ_TOKENS = "gen_ai.usage.cache_read.input_tokens";
const CACHE_WRITE_TOKENS = "gen_ai.usage.cache_creation.input_tokens";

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
function agentEvent(name: string, given: Dictionary, scope: Scope, failures: Failures): TelemetryEvent {
  const { required = [], fields = [] } = AGENT_EVENTS[name] ?? {};
  const { sessionId, runId, durationMs } = given as Partial<TelemetryEvent>;
  const metadata: Dictionary = { "gen_ai.conversation.id": sessionId ?? scope.sessionId ?? undefined };
  for (const [field, type, , key = field] of fields) {
    const value = isObject(given[field]) && field === "error" ? messageOf(given.error) : given[field];
    const valid = typeof value === type && (typeof value !== "number" || (value >= 0 && value < Infinity));
    if (valid) metadata[key] = value;
    else if (value != null || required.includes(field)) {
      failures.report("agent", `${field} of agent ${name} must be a ${type}${type === "number" ? ", 0 or more" : ""}`);
    }
  }
  if (metadata.error !== undefined) metadata.ok ??= false;
  if (metadata.ok === false) metadata["error.type"] = isError(given.error) ? given.error.name : "_OTHER";
  return { category: "agent", name, sessionId, runId, durationMs, metadata };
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

const pairStarts = cached((key) => {
  const start = (value: string): string => joined('{"key":', JSON.stringify(key), ',"value":', value);
  return { any: start(""), text: start('{"stringValue":"') };
});

function withPair(list: string, key: string, value: Json): string {
  const start = pairStarts(key);
  const isPlainText = typeof value === "string" && !NEEDS_ESCAPE.test(value);
  const pair = isPlainText ? `${start.text}${value}"}}` : `${start.any}${anyValue(value)}}`;
  return list ? `${list},${pair}` : pair;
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

function otlpSpan(record: TelemetryRecord): string {
  const { startTimeUnixNano: start = "", parentSpanId, events, links, dropped } = record;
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

/** A request body. `items` are whole lines. */
function otlpRequest(signal: Signal, resource: string, items: Buffer): Buffer {
  const [resources, scopes, list] = ENVELOPES[signal];
  const scope = `{"name":"telemetry.ts","version":"${VERSION}"}`;
  const head = `{"${resources}":[{"resource":${resource},"${scopes}":[{"scope":${scope},"${list}":[`;
  const body = Buffer.concat([Buffer.from(head), items.subarray(0, -1), Buffer.from("]}]}]}")]);
  for (let at = body.indexOf(NEWLINE); at >= 0; at = body.indexOf(NEWLINE, at)) body[at] = ",".charCodeAt(0);
  return body;
}

// ── Outbox ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// What waits for an endpoint. A segment is one file and one request: the resource on its first line, then an item on
// each. Its name says where it goes, who holds it and until when, so that taking one over is a single atomic rename:
//
//   <destination>.<signal>.<created>-<serial>.<items, 0 if unknown>.<owner>.<end of lease>.v1

const SEGMENT_NAME = /^([\da-f]{16}\.[a-z]+)\.(\d{13}-[\da-z]+)\.(\d+)\.([\da-f-]+)\.(\d+)\.v1$/;
const BATCH_ITEMS = 1024;
const BATCH_BYTES = 512 * KIB;
const LEASE_MS = 30_000;
const OUTBOX = {
  bytes: 256 * MIB,
  ageMs: 7 * DAY,
  leastFileBytes: 16 * KIB,
  trimEveryBytes: MIB,
  memoryBytes: 8 * MIB,
};

interface Segment {
  queue: string;
  id: string;
  count: number;
  owner: string;
  leaseEnd: number;
}

/** The items of one request. They are in memory alone if there is no segment. */
interface Batch {
  resource: string;
  items: Buffer;
  count: number;
  segment?: Segment | undefined;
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
  const place = digest([attempt(os.hostname), boot, attempt(() => fs.readlinkSync("/proc/self/ns/pid"))].join());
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
  readonly #directory: string;
  readonly #queue: string;
  readonly #resource: string;
  readonly #owner = newOwner();
  readonly #delayMs: number;
  readonly #failures: Failures;
  readonly #onDrop: (count: number, why: string) => void;
  readonly #pending = new LineBuffer();
  #open: { fd: number; segment: Segment; count: number; bytes: number; dueAt: number } | undefined;
  #candidates: Segment[] = [];
  #memory: Batch[] = [];
  #serial = 0;
  #untrimmedBytes = Infinity;
  #failing = false;

  constructor(queue: string, resource: string, core: Core, onDrop: (count: number, why: string) => void) {
    this.#directory = path.join(core.settings.general.stateRoot, "outbox", "telemetry");
    this.#queue = queue;
    this.#resource = resource;
    this.#delayMs = core.settings.general.sendDelayMs;
    this.#failures = core.failures;
    this.#onDrop = onDrop;
  }

  add(item: string): void {
    const pending = this.#pending;
    pending.add(item);
    const count = pending.count + (this.#open?.count ?? 0);
    if (count >= BATCH_ITEMS || pending.bytes + (this.#open?.bytes ?? 0) >= BATCH_BYTES) this.seal();
  }

  write(): void {
    this.#pending.drain((items, count) => this.#store({ resource: this.#resource, items, count }));
  }

  #store(batch: Batch): void {
    try {
      // A second try, if the segment was deleted or taken over while this process slept.
      if (!this.#append(batch) && !this.#append(batch)) throw new Error("its files keep vanishing");
      this.#failing = false;
    } catch (error) {
      this.#close();
      this.#remember(batch);
      const known = this.#failing;
      this.#failing = true;
      if (!known) this.#failures.report("outbox", `cannot write the outbox, so memory is used: ${messageOf(error)}`);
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

  /** Takes the oldest batch that no live sender holds, for `holdMs`. */
  claim(holdMs: number): Batch | undefined {
    if (this.#untrimmedBytes === Infinity) this.#trim();
    const batch = this.#claimNext(holdMs);
    if (batch) return batch;
    if (this.#open && this.#open.dueAt <= performance.now()) this.#close();
    const now = Date.now();
    const others = this.#list().filter(({ queue, id }) => queue === this.#queue && id !== this.#open?.segment.id);
    const gone = new Set([...new Set(others.map(({ owner }) => owner))].filter((owner) => isDead(owner, this.#owner)));
    this.#candidates = others.filter(({ owner, leaseEnd }) => {
      // A lease that ends hours from now was taken before the clock was set back.
      return owner === this.#owner || gone.has(owner) || leaseEnd <= now || leaseEnd > now + 60 * MINUTE;
    });
    const leased = others.length > this.#candidates.length;
    const next = this.#claimNext(holdMs) ?? this.#memory.shift();
    const later = Math.min(this.#open?.dueAt ?? Infinity, leased ? performance.now() + LEASE_MS / 6 : Infinity);
    this.dueAt = next ? 0 : later;
    return next;
  }

  /** The endpoint has answered for the batch. */
  finish({ segment }: Batch): void {
    if (segment) remove(this.#pathOf(segment));
  }

  /** The batch is next in line again. */
  putBack(batch: Batch): void {
    if (batch.segment) this.#candidates.unshift(batch.segment);
    else this.#memory.unshift(batch);
  }

  /** Replaces the batch with its two halves. */
  split(batch: Batch): void {
    const lines = `${batch.items}`.split("\n").slice(0, -1);
    const second = lines.splice(lines.length >> 1);
    for (const [i, half] of [second, lines].entries()) {
      const part = { resource: batch.resource, items: Buffer.from(`${half.join("\n")}\n`), count: half.length };
      const segment = batch.segment && { ...batch.segment, id: `${batch.segment.id}${1 - i}`, count: half.length };
      const stored = segment && attempt(() => fs.closeSync(this.#create(segment, part)) ?? segment);
      this.putBack({ ...part, segment: stored });
    }
    this.finish(batch);
  }

  /** Items that wait for this destination, whoever holds them. */
  waiting(): number {
    const segments = this.#list().filter(({ queue }) => queue === this.#queue);
    const counts = [...segments.map((segment) => this.#countOf(segment)), ...this.#memory.map(({ count }) => count)];
    return this.#pending.count + sum(counts);
  }

  /** Gives up all segments, so that a process which cannot see that this one has ended need not wait. */
  release(): void {
    this.seal();
    this.#candidates = [];
    for (const segment of this.#list()) {
      if (segment.owner === this.#owner && segment.leaseEnd > 0) this.#move(segment, { leaseEnd: 0 });
    }
  }

  #pathOf({ queue, id, count, owner, leaseEnd }: Segment): string {
    return `${this.#directory}${path.sep}${queue}.${id}.${count}.${owner}.${leaseEnd}.v1`;
  }

  /** The segments of every destination, oldest first. */
  #list(): Segment[] {
    const segments = listDirectory(this.#directory).flatMap((name) => {
      const [, queue, id = "", count, owner = "", leaseEnd] = SEGMENT_NAME.exec(name) ?? [];
      return queue ? [{ queue, id, count: Number(count), owner, leaseEnd: Number(leaseEnd) }] : [];
    });
    return segments.sort((a, b) => compare(a.id, b.id));
  }

  #countOf(segment: Segment): number {
    return segment.count || Math.max(0, (attempt(() => countLines(fs.readFileSync(this.#pathOf(segment)))) ?? 0) - 1);
  }

  /** Undefined if another process was first. */
  #move(segment: Segment, change: Partial<Segment>): Segment | undefined {
    const moved = { ...segment, ...change };
    return attempt(() => fs.renameSync(this.#pathOf(segment), this.#pathOf(moved)) ?? moved);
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

  /** False if the segment is no longer this writer's, so that the items may have missed their sender. */
  #append(batch: Batch): boolean {
    const now = Date.now();
    const open = this.#open;
    if (!open) {
      const id = `${String(now).padStart(13, "0")}-${(this.#serial++).toString(36).padStart(6, "0")}${randomHex(8)}`;
      const segment = { queue: this.#queue, id, count: 0, owner: this.#owner, leaseEnd: now + LEASE_MS };
      const dueAt = performance.now() + this.#delayMs;
      this.#open = { fd: this.#create(segment, batch), segment, count: batch.count, bytes: batch.items.length, dueAt };
      this.dueAt = Math.min(this.dueAt, dueAt);
      return true;
    }
    const expiring = open.segment.leaseEnd - now < LEASE_MS / 2;
    const segment = expiring ? this.#move(open.segment, { leaseEnd: now + LEASE_MS }) : open.segment;
    if (segment) {
      open.segment = segment;
      try {
        fs.writeFileSync(open.fd, batch.items);
      } catch (error) {
        // These items go to memory, so none of them may stay here.
        attempt(() => fs.ftruncateSync(open.fd, Buffer.byteLength(this.#resource) + 1 + open.bytes));
        throw error;
      }
      open.count += batch.count;
      open.bytes += batch.items.length;
      if (fs.existsSync(this.#pathOf(segment))) return true;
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

  #claimNext(holdMs: number): Batch | undefined {
    for (let found = this.#candidates.shift(); found; found = this.#candidates.shift()) {
      const segment = this.#move(found, { owner: this.#owner, leaseEnd: Date.now() + LEASE_MS + holdMs });
      const data = segment && attempt(() => fs.readFileSync(this.#pathOf(segment)));
      if (!data) continue;
      const start = data.indexOf(NEWLINE) + 1;
      const resource = data.toString("utf8", 0, start).trim();
      let items: Buffer = data.subarray(start);
      if (found.owner !== this.#owner || !found.count) items = this.#salvage(resource, items);
      if (items.length > 0) return { resource, items, count: countLines(items), segment };
      remove(this.#pathOf(segment));
    }
    return undefined;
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
    this.dueAt = Math.min(this.dueAt, performance.now() + (this.#memory.length > 1 ? 0 : this.#delayMs));
  }

  /** Drops the oldest segments, of any destination. Small files count as larger, which bounds their number too. */
  #trim(): void {
    this.#untrimmedBytes = 0;
    const segments = this.#list();
    const sizes = segments.map((segment) => Math.max(sizeOf(this.#pathOf(segment)), OUTBOX.leastFileBytes));
    let excess = sum(sizes) - (OUTBOX.bytes - 2 * SIGNALS.length * OUTBOX.trimEveryBytes);
    // Far from the limit, the next look can wait.
    this.#untrimmedBytes = Math.min(0, excess / 8);
    let dropped = 0;
    for (const [i, segment] of segments.entries()) {
      if (excess <= 0 && Number.parseInt(segment.id, 10) > Date.now() - OUTBOX.ageMs) break;
      const count = this.#countOf(segment);
      if (remove(this.#pathOf(segment))) dropped += count;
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
// 6. A record that comes later still is written at once.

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
  host.listensForExit = process.listenerCount("beforeExit") + process.listenerCount("exit") > 2;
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

const MAX_RESPONSE_BYTES = 64 * KIB;

type Answer = { status: number; headers: IncomingHttpHeaders; body: string };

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
  const proxy = read(name).includes("://") ? read(name) : `http://${read(name)}`;
  return { proxyEnv: { [name]: proxy, NO_PROXY: read("NO_PROXY") }, note: `${name}, unless NO_PROXY names the host` };
}

/** Posts to one destination, one request at a time. */
class Transport {
  readonly #destination: Destination;
  readonly #env: Env;
  readonly #exit: Exit;
  #agent: Agent | undefined;
  #abort: (reason: string) => void = noop;

  constructor(destination: Destination, env: Env, exit: Exit) {
    this.#destination = destination;
    this.#env = env;
    this.#exit = exit;
  }

  /** Follows a redirect only within the origin. Rejects if no whole answer comes in time. */
  async post(json: Buffer): Promise<Answer> {
    const { url, gzip, timeoutMs } = this.#destination;
    const body = gzip ? process.getBuiltinModule("node:zlib").gzipSync(json, { level: 1 }) : json;
    const timer = setTimeout(() => this.#abort(`no answer in ${timeoutMs} ms`), timeoutMs).unref();
    try {
      for (let target = url, hops = 0; ; hops++) {
        const answer = await this.#exchange(target, body);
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
    this.#abort("no answer before the exit");
    this.#agent?.destroy();
    this.#agent = undefined;
  }

  /** Removes this destination's credentials from a message: a server may quote them. */
  conceal(message: string): string {
    const { url, headers } = this.#destination;
    const values = [...Object.values(headers), url.username, url.password, ...url.searchParams.values()];
    const secrets = values.flatMap((value) => [value, ...value.split(" ").slice(1)]).filter((part) => part.length > 3);
    return secrets.reduce((text, secret) => text.replaceAll(secret, REDACTED), message);
  }

  #exchange(url: URL, body: Buffer): Promise<Answer> {
    const { headers, gzip, tls, timeoutMs } = this.#destination;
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
    const request: ClientRequest = http.request(url, {
      method: "POST",
      agent: this.#agent,
      headers: {
        "user-agent": `telemetry.ts/${VERSION}`,
        ...headers,
        "content-type": "application/json",
        "content-length": body.length,
        ...(gzip && { "content-encoding": "gzip" }),
      },
    });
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
          resolve({ status: response.statusCode ?? 0, headers: response.headers, body: `${Buffer.concat(chunks)}` });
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

const BACKOFF = { firstMs: 250, mostMs: 30_000 };

const MAX_FLUSH_MS = 10_000;

function retryAfterMs(header = ""): number {
  const waitMs = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Math.min(Math.max(waitMs || 0, 0), 60 * MINUTE);
}

/** Waits for `work`, or for `ms` at most, and keeps the process alive meanwhile. */
async function waitFor(work: Promise<unknown> | undefined, ms: number): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const timeout = new Promise((resolve) => {
    timer = setTimeout(resolve, Math.min(Math.ceil(ms), MAX_TIMER_MS));
  });
  await Promise.race([work ?? timeout, timeout]);
  clearTimeout(timer);
}

/** Moves one signal from its outbox to its endpoint. Each has its own, so that one's trouble holds up no other. */
class Channel {
  readonly outbox: Outbox;
  readonly transport: Transport;
  readonly #signal: Signal;
  readonly #timeoutMs: number;
  readonly #core: Core;
  readonly #state: ExportStatus;
  #timer: { handle: ReturnType<typeof setTimeout>; at: number } | undefined;
  #sending: Promise<void> | undefined;
  /** Failures in a row, when to try again, and the time before which the server asked not to. */
  #retry = { failures: 0, at: 0, notBefore: 0, unreachable: false };
  #answeredAt = 0;
  #reported = "";
  #closed = false;

  constructor(signal: Signal, destination: Destination, resource: string, core: Core, exit: Exit) {
    const { url, headers, tls, timeoutMs } = destination;
    // Other credentials may mean another tenant. Only this digest of them reaches the disk.
    const queue = `${digest(JSON.stringify([url.href, Object.entries(headers).sort(), tls.cert]))}.${signal}`;
    const proxy = proxyFor(url, core.settings.env).note;
    this.#signal = signal;
    this.#timeoutMs = timeoutMs;
    this.#core = core;
    this.#state = { ...exportOff(null), endpoint: url.origin + url.pathname, proxy };
    this.transport = new Transport(destination, core.settings.env, exit);
    this.outbox = new Outbox(queue, resource, core, (count, why) => this.#drop(count, why));
  }

  status(): ExportStatus {
    return { ...this.#state, waiting: this.outbox.waiting() };
  }

  /** Sets the timer for the next time that there is something to send. */
  schedule(): void {
    const at = Math.max(this.outbox.dueAt, this.#retry.at);
    if (this.#sending || this.#closed || at >= (this.#timer?.at ?? Infinity)) return;
    clearTimeout(this.#timer?.handle);
    const delayMs = Math.min(Math.max(Math.ceil(at - performance.now()), 0), MAX_TIMER_MS);
    this.#timer = { handle: setTimeout(() => this.#send(), delayMs).unref(), at };
  }

  /** Sends all that waits. It gives up at `deadline`, after `patienceMs` without an answer, or if nobody listens. */
  async drain(deadline: number, patienceMs: number): Promise<boolean> {
    const start = performance.now();
    const left = (): number => Math.min(deadline, Math.max(start, this.#answeredAt) + patienceMs) - performance.now();
    this.outbox.seal();
    // The caller is waiting, so the first try skips the backoff, though not the server's own wish.
    for (let due = this.#retry.notBefore; ; due = this.#retry.at) {
      const pauseMs = this.#sending ? 0 : Math.max(0, due - performance.now());
      if (pauseMs >= left()) return false;
      if (pauseMs > 0) await waitFor(undefined, pauseMs);
      await waitFor(this.#send(), left());
      if (!this.#sending && this.outbox.dueAt > 0) return true;
      if (!this.#sending && (this.#retry.unreachable || this.#closed)) return false;
    }
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer?.handle);
    this.transport.close();
    this.outbox.release();
  }

  #send(): Promise<void> {
    clearTimeout(this.#timer?.handle);
    this.#timer = undefined;
    this.#sending ??= this.#sendAll().finally(() => {
      this.#sending = undefined;
      this.schedule();
    });
    return this.#sending;
  }

  async #sendAll(): Promise<void> {
    while (!this.#closed) {
      const batch = this.outbox.claim(this.#timeoutMs);
      if (!batch) return;
      try {
        const answer = await this.transport.post(otlpRequest(this.#signal, batch.resource, batch.items));
        if (RETRY_STATUSES.includes(answer.status)) {
          return this.#backOff(batch, this.#describe(answer), retryAfterMs(answer.headers["retry-after"]), false);
        }
        this.#actOn(batch, answer);
      } catch (error) {
        // After a reset or a timeout the next try may work. After a refusal, a bad name or certificate, not soon.
        const unreachable = codeOf(error) !== undefined && !/^(ECONNRESET|EPIPE|ETIMEDOUT)$/.test(`${codeOf(error)}`);
        return this.#backOff(batch, messageOf(error), 0, unreachable);
      }
    }
  }

  /** Acts on a final answer. */
  #actOn(batch: Batch, answer: Answer): void {
    this.#answeredAt = performance.now();
    this.#retry = { failures: 0, at: 0, notBefore: 0, unreachable: false };
    if (answer.status === 413 && batch.count > 1) {
      this.outbox.split(batch);
      return;
    }
    this.outbox.finish(batch);
    if (answer.status < 200 || answer.status > 299) {
      this.#drop(batch.count, this.#describe(answer));
      return;
    }
    const partial: Dictionary = attempt(() => JSON.parse(answer.body).partialSuccess) ?? {};
    const claimed = Number(partial.rejectedSpans ?? partial.rejectedLogRecords ?? partial.rejectedDataPoints);
    const rejected = claimed > 0 ? Math.min(claimed, batch.count) : 0;
    this.#state.sent += batch.count - rejected;
    if (rejected || partial.errorMessage)
      this.#drop(rejected, `partial success: ${partial.errorMessage || "no reason"}`);
    else this.#reported = "";
  }

  #backOff(batch: Batch, why: string, askedMs: number, unreachable: boolean): void {
    const now = performance.now();
    const failures = this.#retry.failures + 1;
    const backoffMs = Math.min(BACKOFF.firstMs * 2 ** (failures - 1), BACKOFF.mostMs) * (0.5 + Math.random() / 2);
    this.#retry = { failures, at: now + Math.max(backoffMs, askedMs), notBefore: now + askedMs, unreachable };
    this.outbox.putBack(batch);
    this.#report("export", why, `${this.#signal} wait for ${this.#state.endpoint}`);
  }

  #describe({ status, headers, body }: Answer): string {
    const said = headers.location ? `redirect to ${headers.location}` : attempt(() => JSON.parse(body).message) || body;
    return `HTTP ${status} ${messageOf(said)}`.trim();
  }

  #drop(count: number, why: string): void {
    this.#state.dropped += count;
    this.#report("export dropped", why, `dropped ${count} of the ${this.#signal} for ${this.#state.endpoint}`);
  }

  /** The same trouble is reported once, until a request succeeds. */
  #report(kind: string, why: string, what: string): void {
    const reason = new Sanitiser(this.#core.redactor).text(this.transport.conceal(why), 300);
    this.#state.lastError = printable(reason.replace(/\s+/g, " "));
    if (this.#reported === reason) return;
    this.#reported = reason;
    this.#core.failures.report(kind, `${what}: ${reason}`);
  }
}

function exportOff(off: string | null): ExportStatus {
  return { endpoint: null, off, proxy: null, sent: 0, waiting: 0, dropped: 0, lastError: null };
}

/** The channels of one service. */
class Exporter {
  readonly channels: Channel[] = [];
  readonly #bySignal: Record<Signal, Channel | string>;

  constructor(core: Core, exit: Exit, service: string) {
    let resource = "";
    this.#bySignal = perSignal((signal) => {
      const destination = core.settings.destinations[signal];
      if (typeof destination === "string") return destination;
      resource ||= otlpResource(core, service);
      const channel = new Channel(signal, destination, resource, core, exit);
      this.channels.push(channel);
      return channel;
    });
  }

  /** A stored metric line holds one interval, so it goes as a delta. */
  add(record: TelemetryRecord, flags?: number): void {
    if (record.type === "span") this.#outbox("traces")?.add(otlpSpan(record));
    else if (record.type === "metric") this.addPoints([record], true);
    else this.#outbox("logs")?.add(otlpLog(record, flags));
  }

  addPoints(points: TelemetryRecord[], delta: boolean): void {
    for (let i = 0; i < points.length; i += POINTS_PER_ITEM) {
      this.#outbox("metrics")?.add(otlpMetric(points.slice(i, i + POINTS_PER_ITEM), delta));
    }
  }

  async drain(limitMs: number, patienceMs: number): Promise<boolean> {
    const deadline = performance.now() + limitMs;
    return (await Promise.all(this.channels.map((channel) => channel.drain(deadline, patienceMs)))).every(Boolean);
  }

  status(): Record<Signal, ExportStatus> {
    return perSignal((signal) => {
      const channel = this.#bySignal[signal];
      return typeof channel === "string" ? exportOff(channel) : channel.status();
    });
  }

  close(): void {
    for (const channel of this.channels) channel.close();
  }

  #outbox(signal: Signal): Outbox | undefined {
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
  readonly tracer: Tracer;
  readonly meter: Meter;
  readonly writer: LogWriter;
  readonly exporter: Exporter;
  readonly exit: Exit;
  readonly onShutdown = new Set<() => void>();
  closed = false;
  #immediate: ReturnType<typeof setImmediate> | undefined;
  #shutdown: Promise<void> | undefined;

  constructor(options: TelemetryOptions) {
    this.failures = new Failures(options.onError);
    this.settings = readSettings(options, this.failures);
    this.redactor = new Redactor(options.redact, this.failures);
    const { general } = this.settings;
    general.serviceName = new Sanitiser(this.redactor).text(general.serviceName, LIMITS.name);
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

  log(level: LogLevel, message: unknown, attributes: unknown, scope: Scope, context?: TraceContext): void {
    if (this.settings.disabled || SEVERITY[level] < SEVERITY[this.settings.general.logLevel]) return;
    try {
      const record = logRecord(level, message, attributes, scope, new Sanitiser(this.redactor));
      const span = this.tracer.active();
      this.emit(record, context ?? this.tracer.context());
      // Also on the span, for back ends that take traces alone.
      if (span?.context.spanId === record.spanId)
        span?.addEvent(record.message || level, { "log.level": level, ...record.metadata });
    } catch (error) {
      this.failures.drop("log", `dropped a log record: ${messageOf(error)}`);
    }
  }

  emit(record: TelemetryRecord, context?: TraceContext): void {
    if (context) {
      record.traceId = context.traceId;
      record.spanId = context.spanId;
    }
    this.#store(record, Date.now(), context);
    this.#writeSoon();
  }

  wake(): boolean {
    return !this.closed && this.exit.watch();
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

  async flush(): Promise<boolean> {
    if (this.settings.disabled) return true;
    if (host.inBeforeExit) return this.exit.sendLast();
    const from = performance.now();
    if (this.exporter.channels.length > 0 && !this.wake()) {
      return Object.values(this.exporter.status()).every(({ waiting }) => waiting === 0);
    }
    this.#collectAndWrite(true);
    this.writer.follower?.catchUp();
    const patienceMs = this.settings.general.exitTimeoutMs || SETTINGS.general.exitTimeoutMs.fallback;
    const done = await this.exporter.drain(Math.max(MAX_FLUSH_MS, patienceMs), patienceMs);
    if (!done) this.exit.noteHold(from);
    return done;
  }

  shutdown(): Promise<void> {
    this.#shutdown ??= (async (): Promise<void> => {
      this.tracer.interrupt();
      await this.flush();
      this.#close();
      for (const undo of this.onShutdown) undo();
      this.onShutdown.clear();
      this.tracer.close();
    })();
    return this.#shutdown;
  }

  status(): RecorderStatus {
    const { general, disabled } = this.settings;
    this.write();
    const { directory } = this.writer;
    const files = (disabled ? [] : listLogFiles(directory)).map(({ name, path }) => ({
      name,
      sizeBytes: sizeOf(path),
    }));
    const sizeBytes = sum(files.map((file) => file.sizeBytes));
    return {
      version: VERSION,
      disabled,
      log: { directory, fileCount: files.length, sizeBytes, recentFiles: files.slice(-5).reverse() },
      export: this.exporter.status(),
      counters: { ...this.failures.counters },
      lastError: this.failures.last,
      settings: { ...general, envPrefix: this.settings.prefix.slice(0, -1) },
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
    this.writer.follower?.catchUp();
    this.closed = true;
    this.exit.unwatch();
    this.meter.close();
    this.writer.follower?.close();
    this.#release();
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
    if (this.wake()) this.#immediate = setImmediate(() => this.write());
    else this.#release();
  }

  #release(): void {
    this.write();
    this.writer.close();
    for (const { outbox } of this.exporter.channels) outbox.release();
    if (this.closed) this.exporter.close();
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
        if (!metric) return fn();
        const start = performance.now();
        return watch(fn, (outcome) => {
          record(
            (performance.now() - start) / (metric.unit === "ms" ? 1 : 1000),
            attempt(() => ({ ...attributes, outcome })),
          );
        });
      };
      return { record, time };
    },
  };
}

function propagation(engine: () => Engine): Pick<Recorder, "extract" | "inject" | "injectEnv"> {
  const inject = <T extends object>(carrier: T, ...spellings: ((name: string) => string)[]): T => {
    const { tracer, failures } = engine();
    const context = tracer.context();
    if (context) for (const spell of spellings) failures.guard("inject", () => writeContext(carrier, context, spell));
    return carrier;
  };
  return {
    extract(carrier: object): TraceContext | undefined {
      const { prefix, env } = engine().settings;
      const isEnv = carrier === env || carrier === process.env;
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
    return (message, attributes) => engine().log(level, message, attributes, scope);
  };
  const agent = (name: string): ((given: object) => void) => {
    return (given) => {
      const core = engine();
      if (core.settings.disabled) return;
      core.failures.guard("agent", () => core.record(agentEvent(name, { ...given }, scope, core.failures), scope));
    };
  };
  return {
    record: (event) => engine().record(event, scope),
    child: (inner) => recorderOf(engine, childScope(engine(), scope, inner)),
    log: Object.fromEntries(LOG_LEVELS.map((level) => [level, logAt(level)])) as Recorder["log"],
    span<T>(name: string, second: SpanOptions | ((span: Span) => T), third?: (span: Span) => T): T {
      const [options, fn] = typeof second === "function" ? [undefined, second] : [second, third];
      if (typeof fn === "function") return engine().tracer.run(name, options, scope, fn);
      return engine().failures.drop("span", "span() needs a function; for a span that you end, use startSpan()") as T;
    },
    startSpan: (name, options) => engine().tracer.start(name, options, scope),
    activeSpan: () => engine().tracer.active(),
    ...propagation(engine),
    ...instruments(engine, scope),
    agent: {
      usage: agent("usage"),
      toolCall: agent("tool_call"),
      context: agent("context"),
      compaction: agent("compaction"),
    },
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
// console, crashes, loggers, HTTP ─▶ the recorder. The file can be cut off above this banner.
//
// From here on, a constant is a literal or a call marked as pure. A bundler would keep any other, used or not.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Writable } from "node:stream";

// ── Bridge API ──────────────────────────────────────────────────────────────────────────────────────────────────────
// What this part adds to an instance, and how a capture is put in place and taken away.

export interface Bridges {
  /** Server spans for node:http and Express: `app.use(middleware())`. */
  middleware(): (req: IncomingMessage, res: ServerResponse, next: () => void) => void;
  /** `fetch` in a client span, with trace headers. */
  fetch(input: string | URL | Request, init?: RequestInit): Promise<Response>;
  /** Records what `console` prints, and returns the undo. */
  captureConsole(): () => void;
  /** Records crashes and unhandled rejections, and returns the undo. */
  captureErrors(): () => void;
  /** A destination for JSON-line loggers: `pino(logStream())`. */
  logStream(): Writable;
}

/** Starts a capture, and returns its undo, which shutdown calls too. */
function capture(engine: Engine, start: () => () => void): () => void {
  if (engine.settings.disabled || engine.closed) return noop;
  const undo = start();
  engine.onShutdown.add(undo);
  return () => engine.onShutdown.delete(undo) && undo();
}

type Method = ((...args: unknown[]) => unknown) & { wrapped?: Method };

/** Puts a wrapper around a method. Once undone it does nothing, even if another program's wrapper keeps it in place. */
function wrapMethod(
  target: object,
  method: string,
  onCall: (args: unknown[], call: () => unknown) => unknown,
): () => void {
  const owner = target as Record<string, Method | undefined>;
  let active = true;
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const call = (): unknown => wrapper.wrapped.apply(this, args);
    return active ? onCall(args, call) : call();
  }
  wrapper.wrapped = owner[method] ?? (noop as Method);
  owner[method] = wrapper;
  return () => {
    active = false;
    if (owner[method] === wrapper) owner[method] = wrapper.wrapped;
    // Instances may end in any order, so this one may be in the middle of a chain.
    for (let outer = owner[method]; outer; outer = outer.wrapped) {
      if (outer.wrapped === wrapper) outer.wrapped = wrapper.wrapped;
    }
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
    write(level, process.getBuiltinModule("node:util").format(...parts), {
      ...sanitiser.finish(),
      ...(error && exceptionOf(error)),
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
  return () => {
    for (const undo of undos) undo();
  };
}

/** A listener for either event would keep the process from dying, so this only watches them being emitted. */
function captureErrors(write: WriteLog): () => void {
  /** Rejections that Node may yet raise as exceptions. Reading their stack before that would change what it prints. */
  const unhandled: unknown[] = [];
  const record = (level: LogLevel, error: unknown, origin: string): void => {
    write(level, error, { ...attempt(() => exceptionOf(error)), origin });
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

/** Records one line as pino or bunyan writes it. Any other line is a plain message. */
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
  if (msg !== undefined) attributes.message = message;
  const named =
    typeof level === "number"
      ? LOG_LEVELS[Math.max(0, Math.min(5, Math.floor(level / 10) - 1))]
      : LOG_LEVELS.find((name) => String(level).toLowerCase().startsWith(name));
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

// ── HTTP ────────────────────────────────────────────────────────────────────────────────────────────────────────────
// Server and client spans, with OpenTelemetry's stable HTTP names.

const HTTP_METHODS = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "QUERY"];

/** What Express adds to a request. */
type RoutedRequest = IncomingMessage &
  Optional<{ originalUrl: string; baseUrl: string; route: { path?: unknown }; params: Dictionary; body: unknown }>;

/** An unknown method is the sender's to choose, so it names no span and makes no series. */
function methodOf(given = "GET"): { name: string; attributes: Dictionary } {
  const method = given.toUpperCase();
  if (HTTP_METHODS.includes(method)) return { name: method, attributes: { "http.request.method": method } };
  return { name: "HTTP", attributes: { "http.request.method": "_OTHER" } };
}

/**
 * Returns a reader of the route's template. Express knows a router's mount point only as the raw path, and forgets it
 * after an error. So the template is noted as the route matches, with the mount's parameters named again.
 */
function trackRoute(req: RoutedRequest): () => string | undefined {
  const names = new Map<string, string>();
  let { params, route } = req;
  let template: string | undefined;
  const unmatch = (part: string): string => {
    const text = attempt(() => decodeURIComponent(part)) ?? part;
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

/** Never the active span: a connection may have begun under another request's. */
function callerOf(req: IncomingMessage, tracer: Tracer): TraceContext | null {
  return readContext(req.headers) ?? tracer.inherited ?? null;
}

function serverSpan(
  tracer: Tracer,
  scope: Scope,
  req: RoutedRequest,
  res: ServerResponse,
  duration: Histogram,
): LiveSpan {
  const started = performance.now();
  const { name, attributes } = methodOf(req.method);
  const sent = String(req.headers["x-request-id"]);
  const requestId = req.headers["x-request-id"] && /^[\w.:/+=@-]{1,128}$/.test(sent) ? sent : randomUUID();
  attributes["url.scheme"] = "encrypted" in req.socket ? "https" : "http";
  const parent = callerOf(req, tracer);
  const span = tracer.start(name, { kind: "server", parent, attributes }, scope).setAttributes({
    "url.path": (req.originalUrl ?? req.url ?? "").split("?")[0],
    "user_agent.original": req.headers["user-agent"],
    "http.request.id": requestId,
  });
  if (!res.headersSent) {
    const timings = [res.getHeader("server-timing") ?? [], `traceparent;desc="${formatTraceparent(span.context)}"`];
    res.setHeader("server-timing", timings.flat().join(", "));
    res.setHeader("x-request-id", requestId);
  }
  const route = trackRoute(req);
  const finish = (complete: boolean): void => {
    span.change(({ record, sanitiser }) => {
      record.route = sanitiser.field(route(), LIMITS.route);
      record.status = res.headersSent ? res.statusCode : null;
      if (record.route) record.name = sanitiser.text(`${name} ${record.route}`, LIMITS.name);
      attributes["http.route"] = record.route ?? undefined;
      attributes["http.response.status_code"] = record.status ?? undefined;
      if ((record.status ?? 0) >= 500) attributes["error.type"] = String(record.status);
      if (attributes["error.type"]) record.outcome = "error";
      else if (!complete) span.setStatus("interrupted", "the client hung up");
      span.setAttributes(attributes).end();
      duration.record((performance.now() - started) / 1000, attributes);
    });
  };
  res.once("finish", () => finish(true)).once("close", () => finish(res.writableEnded));
  return bindEvents(tracer, span, req, res);
}

/** A request's events come from its connection, which knows nothing of the request's span. */
function bindEvents(tracer: Tracer, span: LiveSpan, ...emitters: object[]): LiveSpan {
  for (const emitter of emitters) wrapMethod(emitter, "emit", (_, call) => tracer.within(span, call));
  return span;
}

/** A copy of `init` that carries trace headers. What cannot be copied is left for fetch to complain of. */
function withContext(
  input: unknown,
  init: RequestInit | undefined,
  context: TraceContext | undefined,
): RequestInit | undefined {
  if (!context || context === NO_CONTEXT) return init;
  const headers = attempt(() => new Headers(init?.headers ?? (input instanceof Request ? input.headers : {})));
  if (!headers) return init;
  writeContext(headers, context, (name) => name);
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

async function tracedFetch(
  tracer: Tracer,
  scope: Scope,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<Response> {
  if (fetching) return builtinFetch(input, init);
  const request = input instanceof Request ? input : undefined;
  const { name, attributes } = methodOf(String(init?.method ?? request?.method ?? "GET"));
  const url = attempt(() => new URL(request?.url ?? String(input)));
  if (url?.host) {
    attributes["url.full"] = url.href;
    attributes["server.address"] = url.hostname.replace(/^\[|\]$/g, "");
    attributes["server.port"] = Number(url.port) || (url.protocol === "https:" ? 443 : 80);
  }
  return tracer.run(name, { kind: "client", attributes }, scope, async (span) => {
    let response: Response;
    try {
      response = await callFetch(input, withContext(input, init, span.context));
    } catch (error) {
      // An abort may give any reason. A timeout is an error.
      const isAbort = (init?.signal ?? request?.signal)?.aborted && !(isError(error) && error.name === "TimeoutError");
      if (isAbort) span.endAs("interrupted", error);
      throw error;
    }
    span.setAttribute("http.response.status_code", response.status).change(({ record }) => {
      record.status = response.status;
      if (response.status >= 400) span.setStatus("error").setAttribute("error.type", String(response.status));
    });
    return response;
  });
}

// ── Bridges ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// This part's methods, as closures over an engine and a scope.

function bridgesOf(engine: () => Engine, scope: Scope, recorder: Recorder): Bridges {
  const writeLog: WriteLog = (level, message, attributes, context) =>
    engine().log(level, message, attributes, scope, context);
  return {
    middleware(): ReturnType<Bridges["middleware"]> {
      const { tracer, failures, settings } = engine();
      const duration = recorder.histogram("http.server.request.duration", {
        description: "Duration of HTTP server requests.",
      });
      return (req, res, next) => {
        const span = failures.guard("middleware", () => {
          if (!settings.disabled) return serverSpan(tracer, scope, req, res, duration);
          return bindEvents(tracer, tracer.start("", { parent: callerOf(req, tracer) }, scope), req, res);
        });
        return tracer.within(span, () => next?.());
      };
    },
    fetch: (input, init) => tracedFetch(engine().tracer, scope, input, init),
    captureConsole: () => capture(engine(), () => captureConsole(writeLog, engine())),
    captureErrors: () => capture(engine(), () => captureErrors(writeLog)),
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
    /** A Date, ISO text (UTC unless it says otherwise), or an age such as "15m" or "7d". */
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
    /** Attributes, compared as text. */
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
  /** `value` is the sum; for a gauge, that of the latest reading of each series. */
  metrics: { name: string; kind: string; unit: string; count: number; value: number }[];
  extensions: { extensionId: string; count: number; errors: number }[];
}

export type Bundle = { path: string; fileCount: number; eventCount: number; sizeBytes: number };

export type Maintenance = Record<"deletedFiles" | "freedBytes" | "indexedRecords" | "deletedRows", number> & {
  vacuumed: boolean;
};

export interface Status extends RecorderStatus {
  index: { path: string; state: string; sizeBytes: number; legacyFiles: string[] };
}

// ── Log reading ─────────────────────────────────────────────────────────────────────────────────────────────────────
// The one reader: files become blocks of whole lines, in either direction, and lines become records.

const MAX_READ_LINE = MIB;
const ISO_TIME = /^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)? ?(Z|[+-]\d\d:?\d\d)?)?$/i;
/** Stands in for a line that is too long to hold, so that it is counted like any broken line. */
const OVERLONG = /* @__PURE__ */ Buffer.from("overlong\n");

interface Bytes {
  size: number;
  /** The result holds until the next call. */
  read(start: number, length: number): Buffer;
  close(): void;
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
  let [head, stream] = await peek(file === "-" ? process.stdin : fs.createReadStream(file));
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
  const temporary = path.join(os.tmpdir(), `telemetry-${randomUUID()}`);
  const fd = fs.openSync(temporary, "wx+", 0o600);
  remove(temporary);
  for await (const chunk of stream) {
    fs.writeFileSync(fd, decoder.decode(chunk, { stream: true }).replace(/\r\n?/g, "\n"));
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

/** Puts work off until it is first needed, and keeps its answer. */
function once<T>(compute: () => T): () => T {
  let answer: [T] | undefined;
  return () => {
    answer ??= [compute()];
    return answer[0];
  };
}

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

function columnsOf(db: Database, table: string, schema = "main"): Row[] {
  return db.prepare(`PRAGMA ${schema}.table_info(${identifier(table)})`).all();
}

function columnNames(db: Database, table: string, schema = "main"): string[] {
  return columnsOf(db, table, schema).map(({ name }) => String(name));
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

function agentEventOf(record: TelemetryRecord): AgentEvent | undefined {
  return record.category === "agent" && Object.hasOwn(AGENT_EVENTS, record.name)
    ? AGENT_EVENTS[record.name]
    : undefined;
}

function amountOf(record: TelemetryRecord, key: string): number {
  return finite(record.metadata?.[key]) ?? 0;
}

function contextShare(record: TelemetryRecord): number | null {
  return finite(amountOf(record, "totalTokens") / amountOf(record, "contextWindow"));
}

function tokensSaved(record: TelemetryRecord): number {
  return Math.max(0, amountOf(record, "tokensBefore") - amountOf(record, "tokensAfter"));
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
    const agent = agentEventOf(record);
    const added = agent ? this.#into(agent.table)(rowOf(record, line, agent)) : 0;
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
  return statement
    .all(...params)
    .map((row) => Object.fromEntries(Object.entries(row).map(([name, value]) => [name, plain(value)])));
}

function selectFromRecords(records: Iterable<TelemetryRecord>, text: string, params: SqlValue[]): Row[] {
  const db = new (needSqlite())(":memory:");
  try {
    ensureSchema(db);
    const inserter = new Inserter(db);
    transaction(db, () => {
      for (const record of records) inserter.add(record, JSON.stringify(record));
    });
    return select(db, text, params);
  } finally {
    db.close();
  }
}

// ── Legacy import ───────────────────────────────────────────────────────────────────────────────────────────────────
// Takes over the rows of the databases that Neon Pilot kept before it had one index.

function legacyFiles(stateRoot: string): string[] {
  return ["", "sync"].flatMap((base) => {
    const directory = path.join(stateRoot, base, "pi-agent", "state", "trace");
    return listDirectory(directory).flatMap((name) => (name.endsWith(".db") ? path.join(directory, name) : []));
  });
}

function importLegacy(db: Database, file: string, { settings, failures, redactor }: Core): void {
  const key = `telemetry.ts:${path.relative(settings.general.stateRoot, file)}`;
  const { size, mtimeMs } = fs.statSync(file);
  const mark = `${size} ${mtimeMs}`;
  if (db.prepare("SELECT 1 FROM observability_imports WHERE key = ? AND value = ?").get(key, mark)) return;
  const remember = (): unknown => {
    return db.prepare("INSERT OR REPLACE INTO observability_imports VALUES (?, ?, ?)").run(key, mark, iso(Date.now()));
  };
  let problem: string;
  try {
    db.exec("PRAGMA synchronous = FULL; PRAGMA secure_delete = ON");
    db.prepare("ATTACH ? AS legacy").run(file);
    const left = transaction(db, () => remember() && copyLegacyTables(db, redactor)) as string[];
    problem = left.length > 0 ? `rows of ${left.join(", ")} could not be taken over` : "";
  } catch (error) {
    // With a lock, the next process tries again.
    if (isSqliteError(error, SQLITE.busy)) return;
    problem = messageOf(error);
    remember();
  } finally {
    attempt(() => db.exec("DETACH legacy"));
  }
  if (problem) failures.report("legacy", `${file} is left in place: ${problem}`);
  else for (const suffix of ["", "-wal", "-shm"]) remove(file + suffix);
}

/** Copies an attached legacy database's rows. Returns the tables that have rows which could not be taken over. */
function copyLegacyTables(db: Database, redactor: Redactor): string[] {
  const tables = db.prepare("SELECT name FROM legacy.sqlite_master WHERE type = 'table'").all();
  const names = tables.map(({ name }) => String(name)).filter((name) => !/^(sqlite|observability)_/.test(name));
  return names.filter((table) => {
    if (!Object.hasOwn(TABLES, table)) return db.prepare(`SELECT 1 FROM legacy.${identifier(table)}`).get();
    const present = columnNames(db, table);
    const columns = columnNames(db, table, "legacy");
    for (const name of columns)
      if (!present.includes(name)) db.exec(`ALTER TABLE main.${table} ADD ${identifier(name)}`);
    const list = columns.map(identifier).join();
    db.exec(`INSERT OR IGNORE INTO main.${table} (${list}) SELECT ${list} FROM legacy.${table}`);
    const missed = db.prepare(`SELECT ${list} FROM legacy.${table} EXCEPT SELECT ${list} FROM main.${table}`).get();
    for (const column of ["metadata_json", "error_message", "route"]) {
      if (columns.includes(column) && columns.includes("id")) redactLegacyColumn(db, table, column, redactor);
    }
    return missed;
  });
}

function redactLegacyColumn(db: Database, table: string, column: string, redactor: Redactor): void {
  const update = db.prepare(`UPDATE main.${table} SET ${column} = ? WHERE id = ? AND ${column} = ?`);
  const rows = db.prepare(`SELECT CAST(id AS TEXT) AS id, ${column} AS text FROM legacy.${table}`).all();
  for (const { id = null, text } of rows) {
    if (typeof text !== "string") continue;
    const sanitiser = new Sanitiser(redactor);
    const json = column === "metadata_json" ? attempt(() => JSON.parse(text)) : undefined;
    const clean = isObject(json) ? JSON.stringify(sanitiser.value(json)) : sanitiser.text(text);
    if (sanitiser.finish()?.[RULES_KEY]) update.run(clean, id, text);
  }
}

// ── Index ───────────────────────────────────────────────────────────────────────────────────────────────────────────
// The SQLite copy of the log. It follows the log from stored positions, never as part of recording, and holds no lock
// between slices. Inserts go by id, so reading a line twice changes nothing.

const AGENT_ROW_DAYS = 90;

const AGENT_NEEDLE = '"agent"';

const SLICE = { workMs: 3, restMs: 12, idleMs: 1000, briefMs: 30, blockBytes: 8192 };

/** Which rows a read wants: a range of `ts`, and text that their line must hold. */
type Range = { since: string; until: string; needle: string };
type Progress = { added: number; deleted: number; done: boolean };

class Index implements LogFollower {
  readonly path: string;
  readonly #logDirectory: string;
  readonly #core: Core;
  readonly #prune: () => void;
  /** A log file is kept until the index has caught up. */
  #owesPrune = false;
  #trouble = "";
  #legacyTried = false;
  #behind = false;
  /** Kept, with its cache, from one slice to the next. Between them it holds no lock. */
  #db: Database | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(logDirectory: string, core: Core, prune: () => void) {
    this.path = path.join(core.settings.general.stateRoot, "observability", "observability.db");
    this.#logDirectory = logDirectory;
    this.#prune = prune;
    this.#core = core;
  }

  catchUp(): void {
    this.advance(SLICE.briefMs, SLICE.idleMs);
  }

  /** The log is followed in short slices, with rests between them. */
  logHasGrown(delayMs = SLICE.idleMs): void {
    this.#behind = true;
    this.#timer ??= setTimeout(() => this.advance(SLICE.workMs, SLICE.restMs), delayMs).unref();
  }

  /** Follows the log for about `budgetMs`, if it has grown, then rests. It waits for no lock and never throws. */
  advance(budgetMs: number, restMs: number): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#behind &&= Boolean(loadSqlite());
    if (!this.#behind) return;
    attempt(() => this.#write(0, (db) => this.#follow(db, performance.now() + budgetMs)));
    if (this.#behind) this.logHasGrown(this.#trouble ? 5 * SLICE.idleMs : restMs);
    else if (this.#owesPrune) {
      this.#owesPrune = false;
      this.#prune();
    }
  }

  /**
   * Saves the agent records of a file that is about to be deleted. False if the file must stay for now: the index
   * cannot be written, or there is too much to do at once and it is not `urgent`.
   */
  mayDelete(file: LogFile, urgent: boolean): boolean {
    if (file.day < iso(Date.now() - AGENT_ROW_DAYS * DAY).slice(0, 10) || !mentionsAgents(file) || !loadSqlite())
      return true;
    const save = (db: Database): boolean => {
      const deadline = urgent || file.name.endsWith(".gz") ? Infinity : performance.now() + SLICE.briefMs;
      const known = db.prepare("SELECT * FROM telemetry_log_positions WHERE file = ?").get(file.name);
      db.exec("PRAGMA synchronous = FULL");
      return transaction(db, () => this.#followFile(db, file, known, deadline, true).done);
    };
    const saved = attempt(() => this.#write(0, save)) ?? false;
    this.#owesPrune ||= !saved;
    return saved;
  }

  sql(text: string, params: SqlValue[], mayRepair = true): Row[] {
    const sqlite = needSqlite();
    if (!this.#hasSources()) return selectFromRecords([], text, params);
    try {
      this.#write(SQLITE.waitMs, (db) => this.#follow(db, Infinity));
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
    this.#setAside();
    return this.sql(text, params, false);
  }

  /** Catches up, runs `between` (which may delete log files), then applies the caps and compacts. */
  maintain<T>(between: () => T): T & Omit<Maintenance, "deletedFiles" | "freedBytes"> {
    const usable = loadSqlite() && this.#hasSources();
    const use = <R>(work: (db: Database) => R): R | undefined => {
      try {
        return usable ? this.#write(SQLITE.waitMs, work) : undefined;
      } catch (error) {
        return void this.#note(error, "it is not maintained");
      }
    };
    const { added = 0, deleted = 0 } = use((db) => this.#follow(db, Infinity)) ?? {};
    const result = between();
    const trimmed = use((db) => {
      const count = transaction(db, () => this.#trim(db, Object.keys(TABLES)));
      db.exec("PRAGMA synchronous = FULL; VACUUM");
      return count;
    });
    return { ...result, indexedRecords: added, deletedRows: deleted + (trimmed ?? 0), vacuumed: trimmed !== undefined };
  }

  /** The ids in a range. */
  ids(range: Range): Set<string> {
    const ids = new Set<string>();
    for (const [row] of this.#rows("", range)) ids.add(String(row.id));
    return ids;
  }

  /** The records in a range whose ids are `wanted`. An agent record may come twice, once from each of its tables. */
  *records(range: Range, wanted: (id: string, ts: string) => boolean): Generator<TelemetryRecord> {
    for (const [row, table] of this.#rows("*,", range)) {
      const record = wanted(String(row.id), String(row.ts)) ? recordOf(row, table) : undefined;
      if (record) yield record;
    }
  }

  status(): Status["index"] {
    // Reading nothing shows whether it can be read.
    Array.from(this.#rows("", { since: "~", until: "~", needle: "" }, ""));
    const usual = fs.existsSync(this.path) ? "ready" : "not made yet";
    const state = loadSqlite() ? this.#trouble || usual : "unavailable: no node:sqlite";
    return {
      path: this.path,
      state,
      sizeBytes: sizeOf(this.path),
      legacyFiles: legacyFiles(this.#core.settings.general.stateRoot),
    };
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#behind = false;
    this.#disconnect();
  }

  #disconnect(): void {
    attempt(() => this.#db?.close());
    this.#db = undefined;
  }

  #hasSources(): boolean {
    return (
      fs.existsSync(this.path) ||
      listLogFiles(this.#logDirectory).length + legacyFiles(this.#core.settings.general.stateRoot).length > 0
    );
  }

  /** Each row has its `id`, after any other `columns`. */
  *#rows(
    columns: string,
    { since, until, needle }: Range,
    ifLocked = "rows that only it has are left out",
  ): Generator<[Row, string]> {
    if (!this.#legacyTried && legacyFiles(this.#core.settings.general.stateRoot).length > 0 && loadSqlite())
      attempt(() => this.#write(0, noop));
    const sqlite = fs.existsSync(this.path) && loadSqlite();
    if (!sqlite) return;
    let db: Database | undefined;
    try {
      // Not opened read-only, which could not roll back what a killed writer left half done.
      db = new sqlite(this.path);
      db.exec(`PRAGMA query_only = ON; PRAGMA busy_timeout = ${SQLITE.readWaitMs}`);
      for (const table of Object.keys(TABLES)) {
        const present = columnNames(db, table);
        if (!present.includes("ts")) continue;
        const line = present.includes("record_json") ? "record_json" : "NULL";
        const where = `ts BETWEEN ? AND ? AND (? = '' OR ifnull(instr(${line}, ?), 1))`;
        // Another program may number the rows of each table from 1.
        const id = table === EVENTS_TABLE ? "id" : `iif(${line} IS NULL AND length(id) < 16, '${table}:' || id, id)`;
        const statement = db.prepare(`SELECT ${columns} ${id} AS id FROM ${table} WHERE ${where} ORDER BY ts DESC`);
        for (const row of statement.iterate(since, until, needle, needle)) yield [row, table];
      }
      if (this.#trouble === "locked") this.#trouble = "";
    } catch (error) {
      this.#note(error, ifLocked);
    } finally {
      db?.close();
    }
  }

  /** Opens the database for writing, and replaces it if it is corrupt. Failures are noted, then thrown. */
  #write<T>(waitMs: number, work: (db: Database) => T, mayRepair = true): T {
    try {
      if (!fs.existsSync(this.path)) {
        this.#disconnect();
        // SQLite would make the file readable by all.
        fs.closeSync(openPrivate(this.path, "a"));
      }
      this.#db ??= new (needSqlite())(this.path);
      const db = this.#db;
      // No waiting for the disk while the log holds the same data, and a cache that holds the keys of a full table.
      db.exec(`PRAGMA busy_timeout = ${waitMs}; PRAGMA synchronous = OFF; PRAGMA cache_size = -8192`);
      ensureSchema(db);
      if (!this.#legacyTried)
        for (const file of legacyFiles(this.#core.settings.general.stateRoot)) importLegacy(db, file, this.#core);
      this.#legacyTried = true;
      const result = work(db);
      this.#trouble = "";
      if (!this.#behind) this.#disconnect();
      return result;
    } catch (error) {
      this.#disconnect();
      if (!mayRepair || !isSqliteError(error, SQLITE.corrupt)) {
        this.#note(error);
        throw error;
      }
    }
    this.#setAside();
    return this.#write(waitMs, work, false);
  }

  #setAside(): void {
    const aside = `${this.path}.corrupt-${Date.now()}`;
    this.#disconnect();
    for (const suffix of ["-journal", "-wal", "-shm", ""]) {
      attempt(() => fs.renameSync(this.path + suffix, aside + suffix));
    }
    this.#core.failures.report("index", `the index was corrupt; it is now ${aside}, and is rebuilt from the log`);
  }

  /** A lock is ordinary among several processes. It is reported only with a consequence for the caller, `ifLocked`. */
  #note(error: unknown, ifLocked = ""): void {
    const { failures } = this.#core;
    const trouble = isSqliteError(error, SQLITE.busy) ? "locked" : `failed: ${messageOf(error)}`;
    if (trouble === "locked" && ifLocked) failures.report("index", `the index is locked, so ${ifLocked}`);
    if (trouble !== "locked" && trouble !== this.#trouble) failures.report("index", `the index ${trouble}`);
    this.#trouble = trouble;
  }

  /** Reads on from the stored positions until `deadline`. Newest file first, since the cap would push out the rest. */
  #follow(db: Database, deadline: number): { added: number; deleted: number } {
    return transaction(db, () => {
      const files = listLogFiles(this.#logDirectory).reverse();
      const rows = db.prepare("SELECT * FROM telemetry_log_positions").all();
      const positions = new Map(rows.map((row) => [row.file, row]));
      const result = { added: 0, deleted: 0 };
      const finished = files.every((file) => {
        const known = positions.get(file.name);
        positions.delete(file.name);
        // A compressed file cannot be read in slices.
        if (file.name.endsWith(".gz") && deadline < Infinity) return true;
        const { added, deleted, done } = this.#followFile(db, file, known, deadline);
        result.added += added;
        result.deleted += deleted;
        return done;
      });
      const forget = db.prepare("DELETE FROM telemetry_log_positions WHERE file = ?");
      if (finished) for (const gone of positions.keys()) forget.run(gone ?? "");
      this.#behind = !finished;
      return result;
    });
  }

  /** Of a file that is `doomed`, or older than all that the cap leaves, only the agent records are worth reading. */
  #followFile(db: Database, file: LogFile, known: Row | undefined, deadline: number, doomed = false): Progress {
    const stat = fs.statSync(file.path, { throwIfNoEntry: false });
    const mark = `${stat?.size} ${stat?.mtimeMs}`;
    if (!stat || known?.finished === mark) return { added: 0, deleted: 0, done: true };
    const agentsOnly = doomed || this.#isCappedAfter(db, iso(stat.mtimeMs + 50));
    const inserter = new Inserter(db);
    return withLogFile(file, (bytes) => {
      const head = headOf(bytes);
      let offset = known?.head === head && Number(known.offset) <= bytes.size ? Number(known.offset) : 0;
      let added = 0;
      let done = true;
      for (const { data, end } of blocksForward(bytes, offset, SLICE.blockBytes * (agentsOnly ? 4 : 1))) {
        added += this.#insert(inserter, linesOf(data, agentsOnly ? AGENT_NEEDLE : ""));
        offset = end;
        done = end >= bytes.size || performance.now() <= deadline;
        if (!done) break;
      }
      const save = db.prepare("INSERT OR REPLACE INTO telemetry_log_positions VALUES (?, ?, ?, ?)");
      save.run(file.name, head, offset, done ? mark : "");
      return { added, deleted: this.#trim(db, inserter.tables), done };
    });
  }

  #insert(inserter: Inserter, lines: string[]): number {
    let added = 0;
    for (const line of lines) {
      const record = line ? parseLine(line) : undefined;
      if (!record) continue;
      // A line without a service is another program's, which may not redact.
      const clean = record.service ? record : resanitise(record, this.#core.redactor);
      added += inserter.add(clean, record.service ? line.trim() : JSON.stringify(clean));
    }
    return added;
  }

  /** True if the events table is full of newer rows, so that a row of this time would be deleted at once. */
  #isCappedAfter(db: Database, ts: string): boolean {
    const ask = (figure: string): SqlValue => db.prepare(`SELECT ${figure} AS x FROM ${EVENTS_TABLE}`).get()?.x ?? "";
    return ts < String(ask("min(ts)")) && Number(ask("count(*)")) >= this.#core.settings.general.maxIndexEvents;
  }

  /** Applies the caps, and returns how many rows went. */
  #trim(db: Database, tables: string[]): number {
    const { maxIndexEvents, maxTraceRows } = this.#core.settings.general;
    const deleted = tables.map((table) => {
      const isEvents = table === EVENTS_TABLE;
      const old = db
        .prepare(`DELETE FROM ${table} WHERE ts < ?`)
        .run(isEvents ? "" : iso(Date.now() - AGENT_ROW_DAYS * DAY));
      const excess = `max(0, (SELECT count(*) FROM ${table}) - ${isEvents ? maxIndexEvents : maxTraceRows})`;
      const oldest = `SELECT rowid FROM ${table} ORDER BY ts LIMIT ${excess}`;
      return Number(old.changes) + Number(db.prepare(`DELETE FROM ${table} WHERE rowid IN (${oldest})`).run().changes);
    });
    return sum(deleted);
  }
}

function mentionsAgents(file: LogFile): boolean {
  return withLogFile(file, (bytes) => {
    for (const { data } of blocksForward(bytes, 0, 256 * KIB)) if (data.includes(AGENT_NEEDLE)) return true;
    return false;
  });
}

// ── Reading ─────────────────────────────────────────────────────────────────────────────────────────────────────────
// Filters, queries, traces and bundles. Answers come from the log; the index adds only what the log no longer has.

const RECORD_TYPES = ["event", "log", "span", "metric"];
/** Most selective first. */
const TEXT_FILTERS = ["traceId", "runId", "sessionId", "name", "category", "service", "source", "type"] as const;
const FILTER_KEYS = /* @__PURE__ */ ["since", "until", "limit", "failed", "minDurationMs", "metadata"].concat(
  TEXT_FILTERS,
);
const AGE_UNITS: Record<string, number> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const READ_BLOCK_BYTES = 65_536;
/** Writers append a buffer at a time, so lines are only nearly in order. A query looks this far past its last hit. */
const DISORDER_LINES = 512;

interface Criteria extends Range {
  limit: number | undefined;
  matches(record: TelemetryRecord): boolean;
}

function timeBound(name: string, value: unknown): string {
  const [, amount, unit = ""] = /^(\d+(?:\.\d+)?) ?([smhdw])$/.exec(String(value).trim()) ?? [];
  const epochMs = amount ? Math.max(0, Date.now() - Number(amount) * (AGE_UNITS[unit] ?? 0)) : Number(value);
  const time = amount || types.isDate(value) ? attempt(() => iso(epochMs)) : parseTime(String(value).trim());
  if (!time) throw new TypeError(`${name} must be a Date, an ISO time or an age such as 15m or 7d, not "${value}"`);
  return time.startsWith("+") ? "~" : time;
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
  for (const key of TEXT_FILTERS) demand(typeof filter[key] === "string", key, "text");

  const since = filter.since == null ? "" : timeBound("since", filter.since);
  const until = filter.until == null ? "~" : timeBound("until", filter.until);
  const fields = TEXT_FILTERS.filter((key) => filter[key] != null);
  const asText = (value: unknown): string => (isObject(value) ? JSON.stringify(value) : String(value));
  const attributes = Object.entries(metadata ?? {}).map(([key, value]) => [key, asText(value)] as const);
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
    attributes.every(([key, text]) => asText(record.metadata?.[key]) === text);
  return { since, until, needle, limit: limit ?? undefined, matches };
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

  constructor(limit: number) {
    this.#limit = limit;
  }

  offer(record: TelemetryRecord): void {
    if (record.ts < this.floor) return;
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
function logSources(directory: string, { since, until }: Range): Source[] {
  const all = listLogFiles(directory);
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

class Reader {
  /** How many files the latest read opened. */
  filesRead = 0;
  readonly #sources: (range: Range) => Source[];
  readonly #index: Index | undefined;
  readonly #counters: { brokenLines: number };

  constructor(sources: (range: Range) => Source[], counters: { brokenLines: number }, index?: Index) {
    this.#sources = sources;
    this.#counters = counters;
    this.#index = index;
  }

  query(filter?: Filter): TelemetryRecord[] {
    const criteria = criteriaOf(filter);
    const newest = new Newest(criteria.limit ?? 200);
    if (criteria.limit === 0) return [];
    for (const source of this.#begin(criteria).reverse()) {
      if (source.day && source.day < newest.floor.slice(0, 10)) break;
      let older = 0;
      for (const record of this.#read(source, criteria.needle, true)) {
        older = record.ts < newest.floor ? older + 1 : 0;
        if (criteria.matches(record)) newest.offer(record);
        // A file without a day is a bundle, whose lines may be in any order.
        if (source.day && older > DISORDER_LINES) break;
      }
      if (source.day && older > DISORDER_LINES) break;
    }
    const seen = new Set(newest.sorted().map(({ id }) => id));
    const since = newest.floor || criteria.since;
    const wanted = (id: string, ts: string): boolean => ts >= newest.floor && !seen.has(id);
    for (const record of this.#index?.records({ ...criteria, since }, wanted) ?? []) {
      if (!criteria.matches(record)) continue;
      seen.add(record.id);
      newest.offer(record);
    }
    return newest.sorted();
  }

  /** Every match once, in no promised order. */
  *scan(criteria: Criteria): Generator<TelemetryRecord> {
    const sources = this.#begin(criteria);
    const onlyIndexed = this.#index?.ids(criteria) ?? new Set<string>();
    for (const source of sources) {
      for (const record of this.#read(source, criteria.needle, false)) {
        onlyIndexed.delete(record.id);
        if (criteria.matches(record)) yield record;
      }
    }
    if (onlyIndexed.size === 0) return;
    for (const record of this.#index?.records(criteria, (id) => onlyIndexed.delete(id)) ?? []) {
      if (criteria.matches(record)) yield record;
    }
  }

  trace(traceId: string): TelemetryRecord[] {
    const prefix = String(traceId).trim().toLowerCase();
    if (!/^[\da-f]{4,32}$/.test(prefix)) throw new TypeError(`a trace id is 4 to 32 hex digits, not "${traceId}"`);
    const matches = (record: TelemetryRecord): boolean => record.traceId?.startsWith(prefix) ?? false;
    const records = [...this.scan({ ...criteriaOf(), needle: `"${prefix}`, matches })];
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

  *#read(source: Source, needle: string, backward: boolean): Generator<TelemetryRecord> {
    const bytes = source.open();
    this.filesRead++;
    try {
      const blocks = backward ? blocksBackward(bytes, READ_BLOCK_BYTES) : blocksForward(bytes, 0, READ_BLOCK_BYTES);
      for (const { data } of blocks) {
        const lines = linesOf(data, needle);
        for (const line of backward ? lines.reverse() : lines) {
          const record = line && parseLine(line);
          if (record) yield record;
          else if (line.trim()) this.#counters.brokenLines++;
        }
      }
    } finally {
      bytes.close();
    }
  }
}

/** Writes lines to a file in large pieces. */
function writeLines(fd: number, lines: Iterable<string>): void {
  let pending = "";
  for (const line of lines) {
    pending += line;
    if (pending.length < BUFFER_BYTES) continue;
    fs.writeFileSync(fd, pending);
    pending = "";
  }
  fs.writeFileSync(fd, pending);
}

/** Sorts on disk: the lines go to a scratch file as they come, and only their times and places stay in memory. */
function writeBundle(reader: Reader, filter: Filter | undefined, { settings, redactor }: Core): Bundle {
  const criteria = criteriaOf(filter);
  const times: number[] = [];
  const offsets = [0];
  function* unsorted(): Generator<string> {
    for (const record of criteria.limit === undefined ? reader.scan(criteria) : reader.query(filter).reverse()) {
      const line = `${JSON.stringify(resanitise(record, redactor))}\n`;
      times.push(Date.parse(record.ts));
      offsets.push((offsets.at(-1) ?? 0) + Buffer.byteLength(line));
      yield line;
    }
  }
  function* sorted(scratch: Bytes): Generator<string> {
    for (const i of Uint32Array.from(times.keys()).sort((a, b) => (times[a] ?? 0) - (times[b] ?? 0) || a - b)) {
      const [start = 0, end = 0] = offsets.slice(i, i + 2);
      yield scratch.read(start, end - start).toString();
    }
  }
  const fileAt = (epochMs: number): string => {
    const name = `app-telemetry-${iso(epochMs).replace(/[:.]/g, "-")}.jsonl`;
    return path.join(settings.general.stateRoot, "exports", "telemetry", name);
  };
  let epochMs = Date.now();
  while (fs.existsSync(fileAt(epochMs))) epochMs++;
  const file = fileAt(epochMs);
  const fd = openPrivate(file, "wx");
  let scratch: number | undefined;
  try {
    scratch = openPrivate(`${file}.part`, "w+");
    remove(`${file}.part`);
    writeLines(scratch, unsorted());
    writeLines(fd, sorted(fileBytes(scratch, noop)));
  } catch (error) {
    remove(file);
    throw error;
  } finally {
    fs.closeSync(fd);
    if (scratch !== undefined) fs.closeSync(scratch);
  }
  return { path: file, fileCount: reader.filesRead, eventCount: times.length, sizeBytes: sizeOf(file) };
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
  unit = "";
  count = 0;
  #sum = 0;
  /** Of a gauge, for each series. */
  readonly #readings = new Groups(() => ({ order: "", value: 0 }), MAX_SERIES);

  add({ kind, unit, count, value, metadata, ts, id }: TelemetryRecord): void {
    this.unit ||= `${unit ?? ""}`;
    this.count += count ?? 0;
    const latest = kind === "gauge" ? this.#readings.get(JSON.stringify(metadata)) : undefined;
    if (!latest) this.#sum += value ?? 0;
    else if (ts + id > latest.order) Object.assign(latest, { order: ts + id, value: value ?? 0 });
  }

  get value(): number {
    return roundSum(this.#sum + sum(this.#readings.rows((_, { value }) => value)));
  }
}

/** Rounds away the last digits of a sum, which depend on the order of its terms. */
function roundSum(total: number): number {
  return Number.isInteger(total) ? total : Number(total.toPrecision(12));
}

function percentiles(values: number[]): Percentiles {
  const sorted = Float64Array.from(values).sort();
  const at = (percent: number): number | null => sorted[Math.ceil((percent * sorted.length) / 100) - 1] ?? null;
  return { p50: at(50), p95: at(95), p99: at(99), max: at(100) };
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

/** Counts by minute become at most about a hundred steps of a round length. */
function activityOf(minutes: Groups<Calls>, since: string): Summary["activity"] {
  const counts = minutes.rows((minute, calls) => ({ at: Date.parse(`${minute}Z`), calls })).filter(({ at }) => at);
  const spanMs = (counts.at(-1)?.at ?? 0) - (Date.parse(since) || (counts[0]?.at ?? 0));
  const stepMs = MINUTE * ([1, 5, 15, 30, 60, 180, 360, 720].find((size) => size * MINUTE * 100 > spanMs) ?? 1440);
  const steps = new Groups(() => ({ count: 0, errors: 0 }), Infinity);
  for (const { at, calls } of counts) {
    const step = steps.get(iso(at - (at % stepMs)));
    step.count += calls.count;
    step.errors += calls.errors;
  }
  return { stepMs, steps: steps.rows((start, step) => ({ start, ...step })) };
}

function summarise(reader: Reader, filter: Filter | undefined): Summary {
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

  for (const record of reader.scan(criteria)) {
    if (record.type === "metric") {
      counts.metrics++;
      metrics.get(`${record.name}\n${record.kind}`).add(record);
      continue;
    }
    const failed = hasFailed(record);
    const extensionId = record.metadata?.extensionId;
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
      if (record.category === "agent") agents.add(record);
      if (typeof extensionId === "string") extensions.get(extensionId).add(failed);
    }
  }

  const operationsOf = (type: "span" | "event"): Summary["operations"] =>
    operations[type].rows((name, { count, errors, durations }) => ({
      name,
      type,
      count,
      errors,
      ...percentiles(durations),
    }));
  const { errors } = all;
  return {
    totals: {
      records: all.count + counts.metrics,
      ...counts,
      errors,
      errorRate: errors / (all.count || 1),
      ...agents.total.spend,
    },
    activity: activityOf(minutes, criteria.since),
    operations: [...operationsOf("span"), ...operationsOf("event")].sort((a, b) => b.count - a.count),
    // A span says more of a failure than an event or a log after it does.
    failedTraces: failedTraces
      .rows()
      .map((row) => failedSpans.rows().find(({ traceId }) => traceId === row.traceId) ?? row),
    slowTraces: slowTraces.rows(),
    ...agents.figures(),
    metrics: metrics.rows((key, { unit, count, value }) => {
      const [name = "", kind = ""] = key.split("\n");
      return { name, kind, unit, count, value };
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

function lint(records: Iterable<TelemetryRecord>): Finding[] {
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
  for (const record of records) {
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

/** A value, or one that leads to a trace. */
type Cell = string | { text: string; traceId: string };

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

function showValue(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value);
}

function traceCell(traceId: string | undefined): Cell {
  return traceId ? { text: traceId.slice(0, 12), traceId } : "";
}

function clip(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length - 1).replace(/[\ud800-\udbff]$/, "")}…` : text;
}

/** A record's message and values on one line. */
function detailsOf({ message, status, count, value, route, metadata }: TelemetryRecord): string {
  const fields = Object.entries({ route, status, count, value, ...metadata });
  const shown = fields.filter(([key, field]) => field !== null && !/^exception\.(stacktrace|message)$/.test(key));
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

type TableName = "operations" | "failed" | "slow" | "models" | "tools" | "days" | "sessions" | "metrics" | "extensions";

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
      return [row.name, row.type, showNumber(row.count), showNumber(row.errors), ...times(row)];
    }),
    failed: table("Recent failed traces", `${TRACE},Details`, summary.failedTraces, (row) => [
      ...trace(row),
      clip(row.message, 100),
    ]),
    slow: table("Slowest traces", TRACE, summary.slowTraces, trace),
    models: table("Models", `Model,${SPEND},>Cache hits,>Tokens/s`, summary.models, (row) => {
      return [row.model, ...spend(row), showShare(row.cacheHitRate), showNumber(row.tokensPerSecond)];
    }),
    tools: table("Tools", `Tool,>Calls,>Success,${TIMES}`, summary.tools, (row) => {
      return [row.tool, showNumber(row.calls), showShare(row.successRate), ...times(row)];
    }),
    days: table("Cost by day", `Day,${SPEND}`, [...summary.days].reverse(), (row) => [row.day, ...spend(row)]),
    sessions: table("Sessions", `Session,${SPEND}`, summary.sessions, (row) => [row.sessionId, ...spend(row)]),
    metrics: table("Metrics", "Name,Kind,>Count,>Value", summary.metrics, (row) => {
      return [row.name, row.kind, showNumber(row.count), `${showNumber(row.value)} ${row.unit}`.trim()];
    }),
    extensions: table("Extensions", "Extension,>Events,>Errors", summary.extensions, (row) => {
      return [row.extensionId, showNumber(row.count), showNumber(row.errors)];
    }),
  };
}

function statusFacts({ log, index, export: signals }: Status): [string, string][] {
  const exports = SIGNALS.map((signal): [string, string] => {
    const { off, endpoint, sent, waiting, dropped, lastError, proxy } = signals[signal];
    const notes = [`${endpoint}: ${sent} sent, ${waiting} waiting, ${dropped} dropped`, lastError ?? [], proxy ?? []];
    return [`Export of ${signal}`, off ? `off (${off})` : notes.flat().join("; ")];
  });
  return [
    ["Log folder", log.directory],
    ["Log files", `${log.fileCount}, ${showBytes(log.sizeBytes)}`],
    ...log.recentFiles.map((file, i): [string, string] => [
      i ? "" : "Recent files",
      `${file.name}, ${showBytes(file.sizeBytes)}`,
    ]),
    ["Index", `${index.state}, ${showBytes(index.sizeBytes)}`],
    ...index.legacyFiles.map((file): [string, string] => ["Not imported", file]),
    ...exports,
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

/** A span's events, but for the copies of its logs, which have rows of their own. */
function ownEvents(record: TelemetryRecord): SpanEvent[] {
  return (record.events ?? []).filter((event) => !event.attributes?.["log.level"]);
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
nav a[aria-current],button{border-color:var(--main);background:var(--main);color:var(--card);font-weight:600;cursor:pointer}form{margin:10px 0}
section,.tiles div{min-width:0;padding:14px 16px;border:1px solid var(--line);border-radius:10px;background:var(--card)}section,.tiles{margin:14px 0 0}
.tiles{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(150px,1fr))}.tiles dd{font-size:22px;font-weight:650}
section .tiles div{padding:0;border:0}section .tiles dd{font-size:17px}dd{margin:0}dt,th,small,.axis,footer{color:var(--dim)}
.pair{display:grid;gap:0 14px;grid-template-columns:repeat(auto-fit,minmax(min(100%,480px),1fr))}
.scroll{max-height:480px;overflow:auto}table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{max-width:420px;padding:6px 8px;overflow:hidden;text-align:left;text-overflow:ellipsis;white-space:nowrap}td{border-top:1px solid var(--line)}
th{position:sticky;top:0;background:var(--card);font-size:12px}.n{text-align:right}td a,pre,code{font:12.5px/1.5 ui-monospace,monospace}
.bad{color:var(--bad)}svg{display:block;width:100%;fill:var(--main)}svg .bad,svg.bad{fill:var(--bad)}svg.note{fill:var(--dim)}
.chart{height:130px;border-bottom:1px solid var(--line)}.axis{display:flex;justify-content:space-between;margin-top:4px;font-size:12px}
.facts{display:grid;gap:4px 20px;grid-template-columns:fit-content(40%) 1fr;margin:0;overflow-wrap:anywhere;white-space:pre-wrap}
details{border-top:1px solid var(--line)}details .facts{margin:4px 0 12px;padding:12px;border-radius:7px;background:var(--bg);font-size:13px}
summary{display:grid;gap:12px;grid-template-columns:minmax(0,5fr) 64px minmax(0,5fr);align-items:center;padding:6px 0;cursor:pointer}
summary:hover{background:var(--bg)}summary span{overflow:hidden;text-overflow:ellipsis;white-space:pre}summary svg{height:12px}
@media(max-width:600px){summary{grid-template-columns:minmax(0,1fr) 64px;gap:2px}summary svg{grid-column:1/3;height:5px}
details .facts{display:block}.axis{font-size:10px}th,td{max-width:34vw;padding:6px 5px}.minor{display:none}}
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

function card(title: string, body: unknown): Html {
  return html`<section><h2>${title}</h2>${body}</section>`;
}

function tiles(facts: [string, string][]): Html {
  return html`<dl class="tiles">${facts.map(([label, value]) => html`<div><dt>${label}</dt><dd>${value}</dd></div>`)}</dl>`;
}

function factList(facts: [string, unknown][]): Html {
  return html`<dl class="facts">${facts.map(([label, value]) => html`<dt>${label}</dt><dd>${value}</dd>`)}</dl>`;
}

function tableHtml({ title, head, rows }: Table, range: string): Html {
  // A phone has no room for the minor ones.
  const classOf = (column: number): string =>
    head[column]?.startsWith(">") ? "n" : /^(Type|Kind|Time)/.test(head[column] ?? "") ? "minor" : "";
  const cell = (value: Cell, column: number): Html => {
    if (typeof value !== "string") {
      return html`<td><a href="?${new URLSearchParams({ trace: value.traceId, range })}">${value.text}</a></td>`;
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
  const first = stepOf(since || (bars[0]?.at ?? ""));
  const last = Math.max(stepOf(bars.at(-1)?.at ?? ""), since ? stepOf(iso(Date.now())) : 0);
  const most = bars.reduce((high, { value }) => Math.max(high, value), 0);
  const rect = (at: string, value: number, tone: string): Html => {
    const height = value > 0 ? Math.max(1.5, (value / most) * 100) : 0;
    return html`<rect class="${tone}" x="${stepOf(at) - first + 0.1}" y="${100 - height}" width=".8" height="${height}"/>`;
  };
  const edge = (step: number): string =>
    iso(step * stepMs)
      .slice(0, stepMs < DAY ? 16 : 10)
      .replace("T", " ");
  return html`<svg class="chart" viewBox="0 0 ${Math.max(last - first + 1, 7)} 100" preserveAspectRatio="none" role="img" aria-label="${peak}">
${bars.map(({ at, value, bad, label }) => html`<g><title>${label}</title>${rect(at, value, "")}${rect(at, bad, "bad")}</g>`)}</svg>
<div class="axis"><span>${edge(first)}</span><span>${peak}</span><span>${edge(last)} UTC</span></div>`;
}

function summaryHtml(summary: Summary, range: string): Html {
  const since = range === "all" ? "" : timeBound("range", range);
  const tables = summaryTables(summary);
  const section = (table: Table): Html | false => table.rows.length > 0 && card(table.title, tableHtml(table, range));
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
<div class="pair">${costs.length > 0 && card("Cost by day", [chart(costs, since, DAY, dearest), tableHtml(tables.days, range)])}
${section(tables.tools)}</div>${agent.length > 0 && card("Agent loop and context", tiles(agent))}
<div class="pair">${section(tables.metrics)}${section(tables.extensions)}</div>`;
}

function emptyHtml(range: string): Html {
  const script = `import { telemetry } from "./telemetry.ts";\ntelemetry.record({ category: "app", name: "started" });`;
  return card(
    `Nothing recorded in the last ${range}`,
    html`<p>Choose a longer range, or record something and reload:</p><pre>${script}</pre>
<p>Or from a shell:</p><pre>node telemetry.ts run -- npm test</pre>`,
  );
}

function recordsHtml(records: TelemetryRecord[], query: URLSearchParams, range: string): Html {
  const field = (name: string, label: string): Html => {
    return html`<input name="${name}" value="${query.get(name)}" placeholder="${label}" aria-label="${label}" size="14">`;
  };
  const options = RECORD_TYPES.map(
    (type) => html`<option${query.get("type") === type && " selected"}>${type}</option>`,
  );
  return html`<section id="records"><h2>Newest records</h2><form action="#records"><input type="hidden" name="range" value="${range}">
<select name="type" aria-label="Type"><option value="">any type</option>${options}</select>
${field("category", "Category")}${field("name", "Name")}${field("sessionId", "Session")}
<label><input type="checkbox" name="failed" value="true"${query.has("failed") && " checked"}> Failed</label><button>Filter</button></form>
${records.length > 0 ? tableHtml(recordTable(records), range) : html`<p>No record matches.</p>`}</section>`;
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
  return html`<details${outcome === "error" && ownEvents(record).length > 0 && " open"}><summary>
<span class="${tone}">${"\u2003".repeat(Math.min(depth, 12))}${tone === "bad" && "✗ "}${label}</span>
<small class="n">${record.durationMs !== null && showMs(record.durationMs)}</small>
<svg class="${tone}" aria-hidden="true">${bar}</svg></summary>${factList(facts)}</details>`;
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
  return html`${tiles(facts)}${card(titleOf(first), [
    html`<p><small>Trace <code>${first.traceId}</code>, ${showTime(first.ts)} UTC. Open a row for its attributes.</small></p>`,
    steps.slice(0, MAX_WATERFALL_ROWS).map(stepHtml),
    more > 0 && html`<p>${more} more rows: <code>node telemetry.ts trace ${first.traceId}</code></p>`,
  ])}`;
}

function pageHtml(body: unknown, range: string, ranges: string[]): string {
  const links = ranges.map(
    (name) => html`<a href="?range=${name}"${name === range && " aria-current=page"}>${name}</a>`,
  );
  return html`<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Telemetry</title><link rel="icon" href="data:,"><style>${new Html(STYLE)}</style>
<header><h1><a href="?range=${range}">Telemetry</a></h1><nav aria-label="Range">${links}</nav></header><main>${body}</main></html>`
    .markup;
}

// ── Routes ──────────────────────────────────────────────────────────────────────────────────────────────────────────
// Requests for the page and the JSON API. No route takes a file path or SQL.

const MAX_BODY_BYTES = MIB;
const MAX_PAGE_RECORDS = 10_000;

/** What the routes and the commands read from: an instance, or a bundle. */
type Store = Pick<Telemetry, "query" | "trace" | "summary" | "status" | "exportBundle" | "maintain">;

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

function renderPage(site: Site, query: URLSearchParams): string {
  const { store } = site;
  const { range, ranges, since } = rangeOf(query, site);
  const traceId = query.get("trace");
  if (traceId) return pageHtml(traceHtml(store.trace(traceId)), range, ranges);
  const summary = store.summary({ since });
  const filter = { ...filterFrom((key) => query.getAll(key)), since, limit: 100 };
  const body = [
    query.has("done") && html`<section role="status">${query.get("done")}</section>`,
    summary.totals.records
      ? [summaryHtml(summary, range), recordsHtml(store.query(filter), query, range)]
      : emptyHtml(range),
    site.record && diagnosticsHtml(store.status(), range),
  ];
  return pageHtml(body, range, ranges);
}

type Handler = (query: URLSearchParams, req: RoutedRequest, name: string) => unknown;

/** The JSON routes, by method and path after `/api/`. */
function apiOf(site: Site): Record<string, Handler> {
  const { store, record } = site;
  const summary = (query: URLSearchParams): Summary => store.summary({ since: rangeOf(query, site).since });
  const part = (...keys: (keyof Summary)[]): Handler => {
    return (query) =>
      Object.fromEntries(Object.entries(summary(query)).filter(([key]) => keys.includes(key as keyof Summary)));
  };
  const filterOf = (query: URLSearchParams): Filter => ({
    since: query.has("range") ? rangeOf(query, site).since : undefined,
    ...filterFrom((key) => query.getAll(key)),
  });
  const events = (query: URLSearchParams, fixed: Filter = {}): TelemetryRecord[] => {
    const filter = filterOf(query);
    if (Number(filter.limit) > MAX_PAGE_RECORDS) throw refusal(400, `limit must be ${MAX_PAGE_RECORDS} or less`);
    return store.query({ ...filter, ...fixed });
  };
  return {
    "GET telemetry/events": (query) => events(query),
    "GET telemetry/logs": () => store.status().log,
    "GET extensions/telemetry": (query) => {
      const extensionId = query.get("extensionId");
      return events(query, { category: "extension_action", ...(extensionId && { metadata: { extensionId } }) });
    },
    "GET traces/summary": summary,
    "GET traces/model-usage": part("models"),
    "GET traces/tool-health": part("tools"),
    "GET traces/context": part("context", "compactions"),
    "GET traces/agent-loop": part("loop"),
    "GET traces/tokens-daily": part("days"),
    "GET traces/:id": (_query, _req, name) => {
      const records = store.trace(name.slice("traces/".length));
      if (records.length === 0) throw refusal(404, "no such trace");
      return records;
    },
    ...(record && {
      "POST telemetry/logs/export": (query) => store.exportBundle(filterOf(query)),
      "POST telemetry/db/maintenance": () => store.maintain(),
      "POST telemetry/event": async (_query, req) => {
        const events = checkEvents(await readJson(req));
        const context = readContext(req.headers);
        for (const event of events) record(event, context);
        return { accepted: events.length };
      },
    }),
  };
}

const styleHash = /* @__PURE__ */ once(() => createHash("sha256").update(STYLE).digest("base64"));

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
  const servePage = (req: IncomingMessage, res: ServerResponse, query: URLSearchParams): void => {
    if (req.method === "GET" || req.method === "HEAD") {
      if (query.has("done") && notice) query.set("done", notice);
      else query.delete("done");
      respond(res, 200, renderPage(site, query));
      return;
    }
    const action = req.method === "POST" && site.record && query.get("action");
    if (action !== "export" && action !== "maintain") throw refusal(405, "the page takes GET");
    refuseForgery(req);
    const { range } = rangeOf(query, site);
    notice =
      action === "export" ? describeBundle(site.store.exportBundle()) : describeMaintenance(site.store.maintain());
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
    else respond(res, route === "telemetry/event" ? 202 : 200, await handler(query, req, name));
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
          : pageHtml(card("That did not work", messageOf(error)), "24h", RANGES);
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
interface Instance {
  engine: Engine;
  index: Index;
  reader: Reader;
}

function newInstance(options: TelemetryOptions): Instance {
  const engine = new Engine(options);
  const { writer, settings, failures } = engine;
  const index = new Index(writer.directory, engine, () => writer.prune());
  writer.follower = index;
  const sources = (range: Range): Source[] => {
    engine.write();
    return settings.disabled ? [] : logSources(writer.directory, range);
  };
  return { engine, index, reader: new Reader(sources, failures.counters, settings.disabled ? undefined : index) };
}

function statusOf({ engine, index }: Instance): Status {
  engine.write();
  const off = { path: index.path, state: "off", sizeBytes: 0, legacyFiles: [] };
  return { index: engine.settings.disabled ? off : index.status(), ...engine.status() };
}

function telemetryOf(instance: () => Instance, scope: Scope): Telemetry {
  const engine = (): Engine => instance().engine;
  /** Gives `empty` when switched off. Else what waits in memory is written before `work`. */
  const unlessOff = <T>(empty: T, work: (parts: Instance) => T): T => {
    if (engine().settings.disabled) return empty;
    engine().write();
    return work(instance());
  };
  const recorder = recorderOf(engine, scope);
  const self: Telemetry = {
    ...recorder,
    ...bridgesOf(engine, scope, recorder),
    child: (inner) => telemetryOf(instance, childScope(engine(), scope, inner)),
    query: (filter) => instance().reader.query(filter),
    trace: (traceId) => instance().reader.trace(traceId),
    summary: (filter) => summarise(instance().reader, filter),
    sql: (text, ...params) => unlessOff([], ({ index }) => index.sql(text, params)),
    status: () => statusOf(instance()),
    maintain(): Maintenance {
      const nothing = { deletedFiles: 0, freedBytes: 0, indexedRecords: 0, deletedRows: 0, vacuumed: false };
      return unlessOff(nothing, ({ index }) => index.maintain(() => engine().writer.prune()));
    },
    exportBundle(filter?: Filter): Bundle {
      const nothing = { path: "", fileCount: 0, eventCount: 0, sizeBytes: 0 };
      return unlessOff(nothing, ({ reader }) => writeBundle(reader, filter, engine()));
    },
    routes: () => routesOf({ store: self, record: (event, context) => engine().record(event, scope, context) }),
  };
  return self;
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
  trace <id or prefix> [--mermaid]        Show a trace as a waterfall or a sequence diagram
  summary [filter]                        Totals, percentiles, tokens and cost
  sql <statement> [parameter…]            Read the SQLite index
  lint [filter]                           Find naming trouble; exits with 1 if there is any
  status                                  Files, index, export state and settings
  serve [--port N]                        Open the page on 127.0.0.1
  export [filter]                         Write a bundle for a bug report
  maintain                                Apply retention and caps, and vacuum
  send [filter]                           Send what waits; with --since or --file, stored records too

Filter: --since --until (ISO time, 15m, 7d) --limit --type --source --category --name --service
        --session-id --run-id --trace-id --failed --min-duration-ms --metadata key=value
Flags:  --root DIR (the state root)  --file BUNDLE (read this, or - for stdin)  --json  --help  --version

Examples:
  node telemetry.ts record deploy finished env=prod durationMs=5200
  node telemetry.ts run --name tests -- npm test
  node telemetry.ts query --since 1h --failed
  node telemetry.ts trace 4bf92f35
  node telemetry.ts summary --file report.jsonl.gz`;

const SWITCHES = ["json", "follow", "failed", "mermaid", "help", "version"];
const FOLLOW_POLL_MS = 200;
const REPLAY_CHUNK = 5000;

/** What a command works with. */
interface Invocation {
  args: string[];
  flags: Dictionary;
  filter: Filter;
  engine: Engine;
  t: Telemetry;
  /** These two read the bundle, if there is one. */
  reader: Reader;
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

function recordCommand({ args: [category = "", name = "", ...pairs], t }: Invocation): number {
  const event: Dictionary = { category, name, source: "cli" };
  const metadata = new Map<string, unknown>();
  for (const [key, text] of pairs.map(splitAssignment)) {
    if (/^(source|sessionId|runId|route)$/.test(key)) event[key] = text;
    else if (/^(status|durationMs|count|value)$/.test(key) && toNumber(text) !== null) event[key] = toNumber(text);
    else metadata.set(key, parseValue(text));
  }
  if (!category.trim() || !name.trim()) throw new TypeError("the category and the name must not be empty");
  t.record({ ...(event as TelemetryEvent), metadata: metadata.size > 0 ? metadata : null });
  return t.status().counters.dropped > 0 ? 1 : 0;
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
async function runChild(command: string, args: string[], env: Env): Promise<number | NodeJS.Signals | Error> {
  const [file, list, windowsVerbatimArguments] = spawnArguments(command, args);
  const relayed: NodeJS.Signals[] = [...ENDING_SIGNALS, "SIGUSR1", "SIGUSR2"];
  // A terminal sends the signals of its keys to the child by itself.
  const relay = (signal: NodeJS.Signals): unknown =>
    (process.stdin.isTTY && /INT|QUIT/.test(signal)) || child.kill(signal);
  for (const signal of relayed) process.on(signal, relay);
  const options = { stdio: "inherit", env, windowsVerbatimArguments } as const;
  const child = process.getBuiltinModule("node:child_process").spawn(file, list, options);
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
    const result = await runChild(command, args, { ...t.injectEnv(), ...root });
    if (typeof result === "string") {
      span.setStatus(ENDING_SIGNALS.includes(result) ? "interrupted" : "error", `ended by ${result}`);
    } else if (isError(result)) {
      span.setStatus("error", result.message).setAttribute("error.type", codeOf(result));
    } else {
      span.setAttribute("process.exit.code", result);
      if (result !== 0) span.setStatus("error", `exit code ${result}`);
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
  return 128 + os.constants.signals[end];
}

function queryCommand({ flags, filter, store, t }: Invocation): void {
  const widths: number[] = [];
  const show = (records: TelemetryRecord[]): void => {
    const headShown = widths.length > 0;
    if (flags.json) for (const record of records) printJson(record, 0);
    else if (records.length > 0) print(tableLines(recordTable(records), true, widths).slice(Number(headShown)));
  };
  if (!flags.follow) {
    const records = store.query(filter);
    if (records.length === 0 && !flags.json) warn("no record matches");
    show(records);
    return;
  }
  if (flags.file) throw new TypeError("--follow reads the log, not --file");
  const { directory } = t.status().log;
  const files = (): LogFile[] => listLogFiles(directory).filter(({ name }) => !name.endsWith(".gz"));
  const positions = new Map(files().map((file) => [file.name, sizeOf(file.path)]));
  const backlog = store.query({ limit: 10, ...filter }).reverse();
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

function sqlCommand({ args: [text = "", ...given], flags, reader, t, show }: Invocation): void {
  const params = given.map((param) => (String(Number(param)) === param ? Number(param) : param));
  show(flags.file ? selectFromRecords(reader.scan(criteriaOf()), text, params) : t.sql(text, ...params), (rows) => {
    const head = Object.entries(rows[0] ?? {}).map(([name, value]) => (typeof value === "number" ? `>${name}` : name));
    const cells = rows.map((row) => Object.values(row).map((value) => String(value ?? "NULL")));
    return rows.length > 0 ? tableLines({ head, rows: cells }, false) : "No rows.";
  });
}

/** Replays stored records through the outbox a chunk at a time, so that its limit is never what drops them. */
async function sendCommand({ flags, filter, engine, reader, show }: Invocation): Promise<number> {
  const reasons = Object.values(engine.settings.destinations).filter((destination) => typeof destination === "string");
  if (reasons.length === SIGNALS.length) throw new Error(`nothing can be sent: ${reasons[0]}`);
  const replay = flags.file || filter.since;
  if (!replay && Object.values(filter).some((value) => value !== undefined))
    throw new TypeError("a filter needs --since or --file");
  const own = engine.settings.general.serviceName;
  const exporters = new Map([[own, engine.exporter]]);
  const total = (key: "sent" | "dropped"): number =>
    sum([...exporters.values()].flatMap((exporter) => Object.values(exporter.status()).map((signal) => signal[key])));
  const drain = async (): Promise<boolean> => {
    for (const exporter of exporters.values()) if (!(await exporter.drain(Infinity, MAX_FLUSH_MS))) return false;
    if (process.stderr.isTTY) process.stderr.write(`\x1b[K${showNumber(total("sent"))} sent…\r`);
    return true;
  };
  let count = 0;
  let refused = 0;
  let working = await drain();
  const records = !(replay && working)
    ? []
    : filter.limit === undefined
      ? reader.scan(criteriaOf(filter))
      : reader.query(filter);
  for (const stored of records) {
    const record = resanitise(stored, engine.redactor);
    const service = record.service ?? own;
    const exporter = exporters.get(service) ?? new Exporter(engine, engine.exit, service);
    exporters.set(service, exporter);
    const taken = engine.failures.guard("replay", () => {
      if (record.type === "span" && !isContext(record)) throw new Error(`span ${record.id} has no valid ids`);
      exporter.add(isContext(record) ? record : { ...record, traceId: undefined });
      return true;
    });
    if (!taken) refused++;
    if (++count % REPLAY_CHUNK === 0) working = await drain();
    if (!working) break;
  }
  working &&= await drain();
  for (const exporter of exporters.values()) exporter.close();
  const waiting = sum(Object.values(engine.exporter.status()).map((signal) => signal.waiting));
  if (process.stderr.isTTY) process.stderr.write("\x1b[K");
  if (replay && !working) warn(`the replay stopped after ${count} records`);
  const [sent, dropped] = [total("sent"), total("dropped") + refused];
  show({ sent, dropped, waiting }, () => `${sent} sent, ${dropped} dropped, ${waiting} waiting`);
  return working && dropped === 0 ? 0 : 1;
}

const READING = ["file", "json"];
const FILTERING = /* @__PURE__ */ READING.concat(/* @__PURE__ */ FILTER_KEYS.map(kebab));
const COVERING_ALL = /* @__PURE__ */ FILTERING.filter((flag) => flag !== "limit");

const COMMANDS: Record<string, Command> = {
  record: { arity: [2, Infinity], flags: [], run: recordCommand },
  run: { arity: [1, Infinity], flags: ["name"], run: runCommand },
  query: { arity: [0, 0], flags: /* @__PURE__ */ FILTERING.concat("follow"), run: queryCommand },
  trace: {
    arity: [1, 1],
    flags: ["file", "json", "mermaid"],
    run({ args: [id = ""], flags, store, show }: Invocation): void {
      const records = store.trace(id);
      if (records.length === 0) throw new Error(`no trace starts with ${id}`);
      show(records, flags.mermaid ? mermaidLines : waterfallLines);
    },
  },
  summary: {
    arity: [0, 0],
    flags: COVERING_ALL,
    run: ({ store, filter, show }) => show(store.summary(filter), summaryLines),
  },
  sql: { arity: [1, Infinity], flags: READING, run: sqlCommand },
  lint: {
    arity: [0, 0],
    flags: COVERING_ALL,
    run({ reader, filter, show }: Invocation): number {
      const findings = lint(reader.scan(criteriaOf(filter)));
      const table = { head: ["Rule", "Name", "Advice"], rows: findings.map((finding) => Object.values(finding)) };
      show(findings, () => (findings.length > 0 ? tableLines(table, false) : "No naming trouble found."));
      return findings.length > 0 ? 1 : 0;
    },
  },
  status: {
    arity: [0, 0],
    flags: READING,
    run({ flags, store, show }: Invocation): void {
      const facts = (values: object): [string, string][] =>
        Object.entries(values).map(([key, value]) => [key, String(value)]);
      if (flags.file) show({ file: flags.file, ...store.summary().totals }, (totals) => factLines(facts(totals)));
      else
        show(store.status(), (status) => [...factLines(statusFacts(status)), "", ...factLines(facts(status.settings))]);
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
    run({ store, filter, engine, show }: Invocation): void {
      if (engine.settings.disabled || store.query({ ...filter, limit: 1 }).length === 0)
        throw new Error("there is nothing to export");
      show(store.exportBundle(filter), (bundle) => printable(describeBundle(bundle)));
    },
  },
  maintain: { arity: [0, 0], flags: ["json"], run: ({ t, show }) => show(t.maintain(), describeMaintenance) },
  send: { arity: [0, 0], flags: FILTERING, run: sendCommand },
};

/** Reads the bundle through once, to count its broken lines and to know that it is one. */
async function openBundle(file: string): Promise<Reader> {
  const { bytes, valid } = await loadBundle(file).catch((error: unknown) => {
    throw new Error(`cannot read ${file}: ${messageOf(error)}`);
  });
  const counters = { brokenLines: 0 };
  const reader = new Reader(() => [{ open: () => bytes }], counters);
  let count = 0;
  for (const _ of reader.scan(criteriaOf())) count++;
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
    const { values, positionals } = process
      .getBuiltinModule("node:util")
      .parseArgs({ args, options, allowPositionals: true });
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
  criteriaOf(filter);

  const instance = newInstance({ stateRoot: flags.root as string | undefined });
  const { engine } = instance;
  const t = telemetryOf(() => instance, {});
  const reader = flags.file ? await openBundle(String(flags.file)) : instance.reader;
  const store: Store = {
    ...t,
    query: (given) => reader.query(given),
    trace: (id) => reader.trace(id),
    summary: (given) => summarise(reader, given),
    exportBundle: (given) => (flags.file ? writeBundle(reader, given, engine) : t.exportBundle(given)),
  };
  if (engine.settings.disabled && !flags.file && command.flags.includes("file"))
    warn("telemetry is switched off, so nothing is read");
  const show: Invocation["show"] = (value, lines) => (flags.json ? printJson(value) : print(lines(value)));
  const code = await command.run({ args, flags, filter, engine, t, reader, store, show });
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
