// W3C Trace Context Level 2 on the wire, through middleware() and fetch(). The 41 cases follow the topics of the W3C
// validation suite, but are written here from the specification: they are not that suite.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { it } from "node:test";
import { instance, listen, SPAN_ID, TRACE_ID, TRACEPARENT } from "./support.ts";

const parent = ({ version = "00", trace = TRACE_ID, span = SPAN_ID, flags = "01" }) =>
  `traceparent: ${version}-${trace}-${span}-${flags}`;
const VALID = parent({});
const between = (first, last) => String.fromCharCode(...Array.from({ length: last - first + 1 }, (_, i) => first + i));
const members = (count) => Array.from({ length: count }, (_, i) => `k${i}=${i}`);

/** Each of these makes checks: the header lines to send, and what three calls downstream must then carry. */
const continues = (...lines) => lines.map((line) => ({ lines: [line], continued: true }));
const restarts = (...lines) => lines.map((line) => ({ lines: [line].flat(), continued: false }));
const spoiled = (field, ...values) => restarts(...values.map((value) => parent({ [field]: value })));
const passes = (state, ...values) => [
  { lines: [VALID, ...values.map((value) => `tracestate: ${value}`)], continued: true, state },
];
const keeps = (...lists) => lists.flatMap((list) => passes(list, list));
const discards = (...lists) => lists.flatMap((list) => passes(undefined, list));

const CASES = {
  "no headers": restarts([]),
  "a traceparent alone": continues(VALID),
  "two traceparents": restarts(
    [VALID, parent({ trace: "1".repeat(32) })],
    [parent({ version: "cc", flags: "01-x" }), VALID],
  ),
  "a misnamed traceparent": restarts(`trace-parent: ${TRACEPARENT}`, `trace.parent: ${TRACEPARENT}`),
  "traceparent in any letter case": continues(`TraceParent: ${TRACEPARENT}`, `TRACEPARENT: ${TRACEPARENT}`),
  "more after version 00": spoiled("flags", "01.", "01-more"),
  "a future version": [
    ...continues(parent({ version: "cc" }), parent({ version: "cc", flags: "01-more" })),
    ...restarts(parent({ version: "cc", flags: "01.more" })),
  ],
  "version ff": spoiled("version", "ff"),
  "a version that is not hex": spoiled("version", ".0", "0.", "0A"),
  "a long version": spoiled("version", "000", "0000"),
  "a short version": spoiled("version", "0"),
  "a trace id of zeros": spoiled("trace", "0".repeat(32)),
  "a trace id that is not hex": spoiled(
    "trace",
    `.${TRACE_ID.slice(1)}`,
    `${TRACE_ID.slice(1)}.`,
    TRACE_ID.toUpperCase(),
  ),
  "a long trace id": spoiled("trace", `${TRACE_ID}0`),
  "a short trace id": spoiled("trace", TRACE_ID.slice(1)),
  "a parent id of zeros": spoiled("span", "0".repeat(16)),
  "a parent id that is not hex": spoiled("span", `.${SPAN_ID.slice(1)}`, `${SPAN_ID.slice(1)}.`),
  "a long parent id": spoiled("span", `${SPAN_ID}0`),
  "a short parent id": spoiled("span", SPAN_ID.slice(1)),
  "flags that are not hex": spoiled("flags", ".0", "0."),
  "long flags": spoiled("flags", "001"),
  "short flags": spoiled("flags", "1"),
  "white space around traceparent": continues(`traceparent: \t ${TRACEPARENT}`, `${VALID} \t`),
  "a tracestate alone": restarts("tracestate: a=1"),
  "both headers": keeps("a=1,b=2"),
  "a misnamed tracestate": ["trace-state", "trace.state"].map((name) => ({
    lines: [VALID, `${name}: a=1`],
    continued: true,
  })),
  "tracestate in any letter case": ["TraceState", "TRACESTATE"].map((name) => ({
    lines: [VALID, `${name}: a=1`],
    continued: true,
    state: "a=1",
  })),
  "an empty tracestate": [...discards(""), ...passes("a=1", "a=1", ""), ...passes("a=1", "", "a=1")],
  "a split tracestate": passes("a=1,b=2,c=3,d=4", "a=1,b=2", "c=3", "d=4"),
  "a repeated key": [...passes("a=1", "a=1,a=2"), ...passes("a=1", "a=1", "a=1")],
  "every allowed character": keeps(
    `${between(97, 122)}${between(48, 57)}_-*/@v=${between(32, 126).replace(/[,=]/g, "")}`,
  ),
  "white space in tracestate": [...passes("a=1,b=2", "a=1 \t,\t b=2"), ...passes("a=1", "\t a=1 \t")],
  "a key with other characters": discards("a =1", "A=1", "a.b=1"),
  "@ in a key": [...keeps("a@=1,b=2", "a@@v=1,b=2", "a@v@w=1,b=2"), ...discards("@a=1,b=2")],
  "32 members and 33": [...passes(members(32).join(), ...members(32)), ...passes(undefined, ...members(33))],
  "the length of a key": [
    ...keeps(`${"k".repeat(256)}=1`, `${"t".repeat(242)}@v=1`, `t@${"v".repeat(15)}=1`),
    ...discards(`a=1,${"k".repeat(257)}=1`),
  ],
  "a value with other characters": discards("a=b=c", "a=,b=2"),
  "several calls in an unsampled trace": [{ lines: [parent({ flags: "00" })], continued: true, flags: "00" }],
  "several calls in a new trace": [{ lines: [], continued: false, flags: "03" }],
  "several calls after a bad traceparent": restarts([parent({ trace: "0".repeat(32) }), "tracestate: a=1"]),
  "the random flag": [
    ["02", "02"],
    ["03", "03"],
    ["01", "01"],
    ["ff", "03"],
  ].map(([given, flags]) => ({ lines: [parent({ flags: given })], continued: true, flags })),
};

it("passes on trace context as W3C Level 2 says", async (test) => {
  const t = instance(test);
  const calls = [];
  const downstream = await listen(test, (req, res) => res.end(String(calls.push(req.headers))));
  const middleware = t.middleware();
  const service = await listen(test, (req, res) => {
    middleware(req, res, () => Promise.all([1, 2, 3].map(() => t.fetch(downstream))).then(() => res.end()));
  });
  assert.equal(Object.keys(CASES).length, 41);
  for (const [name, checks] of Object.entries(CASES)) {
    await test.test(name, async () => {
      for (const { lines, continued, state, flags } of checks) {
        // A bare socket, so that no client tidies the headers.
        const socket = connect(new URL(service).port, "127.0.0.1").resume();
        socket.write(["GET / HTTP/1.1", "Host: localhost", "Connection: close", ...lines, "\r\n"].join("\r\n"));
        await once(socket, "close");
        const sent = calls.splice(0);
        const parts = sent.map(({ traceparent }) =>
          /^00-(?!0{32})([\da-f]{32})-([\da-f]{16})-(0[0-3])$/.exec(traceparent),
        );
        assert.equal(new Set([SPAN_ID, ...parts.map((part) => part[2])]).size, 4);
        for (const [i, [, traceId, , sentFlags]] of parts.entries()) {
          assert.deepEqual(
            [traceId, sentFlags, sent[i].tracestate],
            [continued ? TRACE_ID : parts[0][1], flags ?? sentFlags, state],
          );
          assert.equal(lines.join().toLowerCase().includes(traceId), continued);
        }
      }
    });
  }
});
