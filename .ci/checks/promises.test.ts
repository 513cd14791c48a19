// When a span ends: over Bluebird's promises, at a handshake by ws, and for each way in which a request can end.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { describe, it } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import Bluebird from "bluebird";
import { WebSocket, WebSocketServer } from "ws";
import { NODE_VERSIONS, nodeBinary } from "../tools.mjs";
import { folder, instance, logOf, project, run, spansOf, until } from "./support.ts";

const outcomesOf = (spans) => spans.map(({ name, outcome }) => `${name} ${outcome}`);
const endingsOf = (spans) => spans.map(({ status, outcome }) => `${status} ${outcome}`);

describe("Bluebird", () => {
  const failing = (error) => Bluebird.delay(5).throw(error);

  it("has 1,000 spans over one pending promise, in a heap of 64 MB", async () => {
    const cwd = project({
      "main.mjs": `import Bluebird from "${import.meta.resolve("bluebird")}";
        import { telemetry as t } from "./telemetry.ts";
        const shared = Bluebird.delay(100, 7);
        const values = await Promise.all(Array.from({ length: 1000 }, async () => await t.span("c", () => shared)));
        console.log(values.length, ...new Set(values), Object.hasOwn(shared, "then"));`,
    });
    const TELEMETRY_STATE_ROOT = folder();
    const args = ["--max-old-space-size=64", "main.mjs"];
    assert.equal((await run(process.execPath, args, cwd, { TELEMETRY_STATE_ROOT })).stdout, "1000 7 false\n");
    assert.deepEqual(outcomesOf(logOf(TELEMETRY_STATE_ROOT)), new Array(1000).fill("c ok"));
  });

  it("keeps what bind() gave as `this`, in then, catch and finally and further down the chain", async (test) => {
    const t = instance(test);
    const owner = {};
    const seen = [];
    function note() {
      seen.push(this === owner);
    }
    const bound = (name, promise) => t.span(name, () => promise.bind(owner));
    await bound("then", Bluebird.resolve(1)).then(note).then(note);
    await bound("catch", failing(new Error("x")))
      .catch(note)
      .then(note);
    await bound("finally", Bluebird.delay(5)).finally(note).then(note);
    assert.deepEqual(seen, new Array(6).fill(true));
    assert.deepEqual(outcomesOf(await spansOf(t, 3)), ["then ok", "catch error", "finally ok"]);
  });

  it("catches by a class, a predicate or a pattern, and passes on what does not match", async (test) => {
    const t = instance(test);
    const error = Object.assign(new RangeError("x"), { code: "E_X" });
    const query = () => t.span("query", () => failing(error));
    for (const filters of [[RangeError], [TypeError, RangeError], [({ code }) => code === "E_X"], [{ code: "E_X" }]]) {
      assert.equal(await query().catch(...filters, (caught) => caught), error);
    }
    await assert.rejects(query().catch(TypeError, assert.fail), error);
    assert.equal(await t.span("query", () => Bluebird.delay(5, 7)).catch(TypeError, assert.fail), 7);
    assert.deepEqual(outcomesOf(await spansOf(t, 6)), [...new Array(5).fill("query error"), "query ok"]);
  });

  it("runs finally once, and passes on the value or the error", async (test) => {
    const t = instance(test);
    const last = test.mock.fn();
    assert.equal(await t.span("passes", () => Bluebird.delay(5, 7)).finally(last), 7);
    await assert.rejects(t.span("fails", () => failing(new Error("boom"))).finally(last), /boom/);
    assert.deepEqual(
      last.mock.calls.map((call) => call.arguments),
      [[], []],
    );
    assert.deepEqual(outcomesOf(await spansOf(t, 2)), ["passes ok", "fails error"]);
  });
});

async function serve(test, server) {
  const sockets = [];
  server.on("connection", (socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

/** Checks the spans while their connections are still as the case left them. */
async function expectEndings(t, kind, expected) {
  const spans = () => t.query({ type: "span" }).filter((span) => span.kind === kind);
  // If too few come, the comparison below says more than the timeout.
  await until(() => spans().length >= expected.length, 2000).catch(() => {});
  await sleep(20);
  assert.deepEqual(endingsOf(spans().reverse()), expected);
  assert.equal(t.status().counters.errors, 0);
}

describe("ws", () => {
  async function connect(test, options) {
    const t = instance(test);
    test.after(t.captureHttp());
    const server = http.createServer();
    new WebSocketServer({ server, ...options }).on("connection", (peer) =>
      peer.on("message", (data) => peer.send(data)),
    );
    return { t, client: new WebSocket(await serve(test, server)) };
  }

  it("has its handshake end as ok with 101, while the socket stays open", async (test) => {
    const { t, client } = await connect(test);
    await once(client, "open");
    await expectEndings(t, "client", ["101 ok"]);
    client.send("hello");
    assert.equal(String((await once(client, "message"))[0]), "hello");
    client.close();
    await once(client, "close");
    await expectEndings(t, "client", ["101 ok"]);
  });

  it("has a refused handshake end as an error with its status", async (test) => {
    const { t, client } = await connect(test, { verifyClient: () => false });
    await once(client, "error");
    await expectEndings(t, "client", ["401 error"]);
  });
});

const ignore = () => {};
const head = (status, ...headers) => [`HTTP/1.1 ${status} X`, ...headers, "", ""].join("\r\n");
const WHOLE = `${head(200, "Content-Length: 2")}hi`;
const HALF = `${head(200, "Content-Length: 4")}hi`;
const UPGRADE = { connection: "upgrade", upgrade: "websocket" };

/** What a bare server does once a request has come, by the request's path. */
const ANSWERS = {
  whole: (socket) => socket.write(WHOLE),
  half: (socket) => socket.write(HALF),
  silent: ignore,
  close: (socket) => socket.end(),
  reset: (socket) => socket.resetAndDestroy(),
  garbage: (socket) => socket.write("no HTTP\r\n\r\n"),
  "half-close": (socket) => socket.end(HALF),
  "half-reset": (socket) => socket.write(HALF, () => setTimeout(() => socket.resetAndDestroy(), 50)),
  "bad-chunk": (socket) => {
    socket.write(head(200, "Transfer-Encoding: chunked"), () => setTimeout(() => socket.write("zz\r\n"), 50));
  },
  "until-close": (socket) => socket.end(`${head(200, "Connection: close")}hi`),
  hints: (socket) => socket.write(head(102) + head(103) + WHOLE),
  "hints-close": (socket) => socket.end(head(103)),
  continue: (socket) => socket.write(head(100) + WHOLE),
  head: (socket) => socket.write(head(200, "Content-Length: 2")),
  204: (socket) => socket.write(head(204)),
  304: (socket) => socket.write(head(304)),
  403: (socket) => socket.write(head(403, "Content-Length: 0")),
  417: (socket) => socket.write(head(417, "Content-Length: 0")),
  redirect: (socket) => socket.write(head(302, "Location: /whole", "Content-Length: 0")),
  "redirect-body": (socket) => socket.write(`${head(302, "Location: /whole", "Content-Length: 2")}hi`),
  "redirect-half": (socket) => socket.write(`${head(302, "Location: /whole", "Content-Length: 4")}hi`),
  "redirect-reset": (socket) => socket.write(head(302, "Location: /reset", "Content-Length: 0")),
};

/** `arrived` resolves when the first request has. */
async function bareServer(test) {
  const { promise: arrived, resolve } = Promise.withResolvers();
  const server = net.createServer((socket) => {
    socket.on("data", (data) => {
      const path = /^[A-Z]+ \/?([\w-]+)/.exec(data)?.[1];
      ANSWERS[path]?.(socket);
      resolve();
    });
  });
  return { url: await serve(test, server), arrived };
}

const read = (req) => req.end().on("response", (res) => res.on("error", ignore).resume());
const onAnswer = (act) => (req) => req.end().on("response", (res) => act(req, res.on("error", ignore)));
const onArrival = (act) => (req, given) => given.arrived.then(() => act(req, given), req.end());

/** Servers that break off, or answer in an unusual way. Both kinds of client must end the same. */
const ODD_SERVERS = {
  "is closed on": { path: "close", ends: "null error" },
  "is reset": { path: "reset", ends: "null error" },
  "gets no HTTP": { path: "garbage", ends: "null error" },
  "is closed on in the body": { path: "half-close", ends: "200 error" },
  "is reset in the body": { path: "half-reset", ends: "200 error" },
  "gets a broken chunk": { path: "bad-chunk", ends: "200 error" },
  "gets a body that ends with the connection": { path: "until-close", ends: "200 ok" },
  "gets 102 and 103 first": { path: "hints", ends: "200 ok" },
  "gets 103 and no more": { path: "hints-close", ends: "null error" },
};

/** `act` gets the request before it is ended. Without one, the answer is read. */
const NODE_CLIENT = {
  "is destroyed before it has a socket": { path: "silent", act: (req) => req.destroy(), ends: "null interrupted" },
  "is aborted before it has a socket": { path: "silent", act: (req) => req.abort(), ends: "null interrupted" },
  "is destroyed before the headers": {
    path: "silent",
    act: onArrival((req) => req.destroy()),
    ends: "null interrupted",
  },
  "is destroyed with an error": {
    path: "silent",
    act: onArrival((req) => req.destroy(new Error("x"))),
    ends: "null error",
  },
  "is destroyed in the body": { path: "half", act: onAnswer((req) => req.destroy()), ends: "200 interrupted" },
  "has its answer destroyed": { path: "half", act: onAnswer((_, res) => res.destroy()), ends: "200 interrupted" },
  "has its answer left in a loop": {
    path: "half",
    act: onAnswer(async (_, res) => {
      for await (const _ of res) break;
    }),
    ends: "200 interrupted",
  },
  "is destroyed after its answer": {
    path: "whole",
    act: onAnswer((req, res) => res.resume().on("end", () => req.destroy())),
    ends: "200 ok",
  },
  "is destroyed at its timeout in the body": {
    path: "half",
    act: onAnswer((req) => req.setTimeout(30, () => req.destroy())),
    ends: "200 error",
  },
  "gets a signal at once": { path: "silent", act: (_, { abort }) => abort(), ends: "null interrupted" },
  "gets a signal before the headers": {
    path: "silent",
    act: onArrival((_, { abort }) => abort()),
    ends: "null interrupted",
  },
  "gets a signal in the body": {
    path: "half",
    act: (req, { abort }) => read(req).on("response", () => abort()),
    ends: "200 interrupted",
  },
  "gets the signal of a timeout": { path: "silent", timeoutMs: 50, ends: "null error" },
  "is destroyed at its timeout": {
    path: "silent",
    act: (req) => req.end().setTimeout(30, () => req.destroy()),
    ends: "null error",
  },
  ...ODD_SERVERS,
  "may continue": { path: "continue", options: { method: "PUT", headers: { expect: "100-continue" } }, ends: "200 ok" },
  "may not continue": {
    path: "417",
    options: { method: "PUT", headers: { expect: "100-continue" } },
    act: (req) => req.on("response", (res) => res.resume()),
    ends: "417 error",
  },
  "is answered before its body is sent": {
    path: "403",
    options: { method: "PUT" },
    act: (req) => req.write("x"),
    ends: "403 error",
  },
  "is a HEAD": { path: "head", options: { method: "HEAD" }, ends: "200 ok" },
  "gets 204": { path: "204", ends: "204 ok" },
  "gets 304": { path: "304", ends: "304 ok" },
  "gets a redirect": { path: "redirect", ends: "302 ok" },
  "drops a redirect, as axios does": {
    path: "redirect-body",
    act: onAnswer((req, res) => [req.destroy(), res.destroy()]),
    ends: "302 ok",
  },
  "has no listener": { path: "whole", act: (req) => req.end(), ends: "200 ok" },
  "leaves the body unread": { path: "whole", act: onAnswer(ignore), ends: "200 ok" },
  "leaves a 204 unread": { path: "204", act: onAnswer(ignore), ends: "204 ok" },
  "is refused an upgrade": { path: "403", options: { headers: UPGRADE }, ends: "403 error" },
  "is refused a tunnel": {
    path: "403",
    options: { method: "CONNECT", path: "403:1" },
    act: (req) => req.end().on("connect", ignore),
    ends: "403 error",
  },
};

describe("a request by node:http ends its span when it", () => {
  for (const [name, { path, options, timeoutMs, act = read, ends }] of Object.entries(NODE_CLIENT)) {
    it(name, async (test) => {
      const t = instance(test);
      test.after(t.captureHttp());
      const { url, arrived } = await bareServer(test);
      const controller = new AbortController();
      const signal = timeoutMs ? AbortSignal.timeout(timeoutMs) : controller.signal;
      const req = http.request(`${url}/${path}`, { signal, ...options }).on("error", ignore);
      act(req, { arrived, abort: () => controller.abort() });
      await expectEndings(t, "client", [ends]);
    });
  }
});

const text = async (answer) => (await answer).text();
const afterHeaders = (act) => async (answer, given) => act(await answer, given);

/** `act` gets the promise of the response. `hops` is for captureHttp(), which has a span for each request. */
const FETCH = {
  "is aborted at once": { path: "silent", act: (_, { abort }) => abort(), ends: "null interrupted" },
  "is aborted before the headers": {
    path: "silent",
    act: (_, { arrived, abort }) => arrived.then(abort),
    ends: "null interrupted",
  },
  "is aborted in the body": { path: "half", act: afterHeaders((_, { abort }) => abort()), ends: "200 interrupted" },
  "is aborted with a reason": {
    path: "silent",
    act: (_, { arrived, abort }) => arrived.then(() => abort("superseded")),
    ends: "null interrupted",
  },
  "times out before the headers": { path: "silent", timeoutMs: 100, ends: "null error" },
  "times out in the body": { path: "half", timeoutMs: 500, ends: "200 error" },
  "has its body cancelled": { path: "half", act: afterHeaders(({ body }) => body.cancel()), ends: "200 interrupted" },
  "has its body left in a loop": {
    path: "half",
    act: afterHeaders(async ({ body }) => {
      for await (const _ of body) break;
    }),
    ends: "200 interrupted",
  },
  "leaves the body unread": { path: "whole", act: ignore, ends: "200 ok" },
  ...ODD_SERVERS,
  "is a HEAD": { path: "head", options: { method: "HEAD" }, act: ignore, ends: "200 ok" },
  "gets 204": { path: "204", act: ignore, ends: "204 ok" },
  "gets 304": { path: "304", act: ignore, ends: "304 ok" },
  "follows a redirect": { path: "redirect", ends: "200 ok", hops: ["302 ok", "200 ok"] },
  "follows a redirect to a reset": { path: "redirect-reset", ends: "null error", hops: ["302 ok", "null error"] },
  "follows a redirect whose body never ends": { path: "redirect-half", ends: "200 ok", hops: ["200 ok"] },
  "keeps a redirect": { path: "redirect", options: { redirect: "manual" }, ends: "302 ok" },
  "refuses a redirect": { path: "redirect", options: { redirect: "error" }, ends: "null error", hops: ["302 ok"] },
};

for (const way of ["captureHttp()", "t.fetch()", "both"]) {
  describe(`a fetch under ${way} ends its span when it`, () => {
    for (const [name, { path, options, timeoutMs, act = text, ends, hops }] of Object.entries(FETCH)) {
      it(name, async (test) => {
        const t = instance(test);
        if (way !== "t.fetch()") test.after(t.captureHttp());
        const { url, arrived } = await bareServer(test);
        const controller = new AbortController();
        const signal = timeoutMs ? AbortSignal.timeout(timeoutMs) : controller.signal;
        const answer = (way === "captureHttp()" ? fetch : t.fetch)(`${url}/${path}`, { signal, ...options });
        await Promise.allSettled([answer, act(answer, { arrived, abort: (reason) => controller.abort(reason) })]);
        await expectEndings(t, "client", way === "captureHttp()" && hops ? hops : [ends]);
      });
    }
  });
}

it("ends the span of Node's own WebSocket when its upgrade is refused", async (test) => {
  const t = instance(test);
  test.after(t.captureHttp());
  await once(new globalThis.WebSocket(`${(await bareServer(test)).url}/403`), "error");
  await expectEndings(t, "client", ["403 error"]);
});

const message = (line, ...headers) => [`${line} HTTP/1.1`, "Host: a", ...headers, "", ""].join("\r\n");
const GET = message("GET /");
const UPLOAD = `${message("PUT /", "Content-Length: 4")}hi`;
const EXPECT = message("PUT /", "Content-Length: 2", "Expect: 100-continue");
const answer = ({ res }) => res.end("hi");

/** The client sends `sent`, or a GET. `act` is the handler, and has the client's socket too. */
const SERVER = {
  "its client closes before the headers": { act: ({ client }) => client.destroy(), ends: ["null interrupted"] },
  "its client resets before the headers": { act: ({ client }) => client.resetAndDestroy(), ends: ["null interrupted"] },
  "its client closes in the answer": {
    act: ({ res, client }) => res.write("hi", () => client.destroy()),
    ends: ["200 interrupted"],
  },
  "its client closes in a large answer that was ended": {
    act: ({ res, client }) => {
      res.end(Buffer.alloc(2 ** 26));
      client.once("data", () => client.destroy());
    },
    ends: ["200 interrupted"],
  },
  "its client closes in the upload": {
    sent: UPLOAD,
    act: ({ client }) => client.destroy(),
    ends: ["null interrupted"],
  },
  "its client half-closes": { act: ({ client }) => client.end(), ends: ["null interrupted"] },
  "it is answered after its client has gone": {
    act: ({ res, client }) => {
      res.on("close", () => res.end("hi"));
      client.destroy();
    },
    ends: ["null interrupted"],
  },
  "it is answered before the upload is over": {
    sent: UPLOAD,
    act: ({ res }) => res.writeHead(413).end(),
    ends: ["413 ok"],
  },
  "its upload has a broken chunk": {
    sent: message("PUT /", "Transfer-Encoding: chunked"),
    act: ({ client }) => client.write("zz\r\n"),
    ends: ["null interrupted"],
  },
  "its response is destroyed": { act: ({ res }) => res.destroy(), ends: ["null interrupted"] },
  "its response is destroyed with an error": {
    act: ({ res }) => res.write("hi", () => res.destroy(new Error("the disk failed"))),
    ends: ["200 error"],
  },
  "it is destroyed": { sent: UPLOAD, act: ({ req }) => req.destroy(), ends: ["null interrupted"] },
  "its socket times out": { act: ({ req }) => req.socket.setTimeout(20), ends: ["null interrupted"] },
  "the server closes all connections": {
    act: ({ server }) => server.closeAllConnections(),
    ends: ["null interrupted"],
  },
  "it is a HEAD": { sent: message("HEAD /"), act: answer, ends: ["200 ok"] },
  "it is of HTTP/1.0": { sent: "GET / HTTP/1.0\r\n\r\n", act: answer, ends: ["200 ok"] },
  "it gets 204": { act: ({ res }) => res.writeHead(204).end(), ends: ["204 ok"] },
  "it gets 103 first": {
    act: ({ res }) => res.writeEarlyHints({ link: "</a>; rel=preload" }, () => res.end()),
    ends: ["200 ok"],
  },
  "it may continue": { sent: EXPECT, act: answer, ends: ["200 ok"] },
  "its upgrade is not taken up": {
    sent: message("GET /", "Connection: upgrade", "Upgrade: websocket"),
    act: ({ res }) => res.writeHead(426).end(),
    ends: ["426 ok"],
  },
  "it is one of a pipeline": { sent: GET.repeat(3), act: answer, ends: ["200 ok", "200 ok", "200 ok"] },
  "an earlier one of its pipeline closes the connection": {
    sent: GET.repeat(2),
    act: ({ res }) => setImmediate(() => res.setHeader("connection", "close").end()),
    ends: ["200 ok", "null interrupted"],
  },
};

for (const way of ["captureHttp()", "middleware()", "both"]) {
  describe(`a request to a server under ${way} ends its span when`, () => {
    async function send(test, sent, handle) {
      const t = instance(test);
      if (way !== "middleware()") test.after(t.captureHttp());
      const middleware = way === "captureHttp()" ? (_req, _res, next) => next() : t.middleware();
      const server = http.createServer((req, res) => {
        handle({ req, res, server, client }, (next) => middleware(req, res, next));
      });
      const client = net.connect(new URL(await serve(test, server)).port, "127.0.0.1");
      client.on("error", ignore).resume().write(sent);
      return t;
    }

    for (const [name, { sent = GET, act, ends }] of Object.entries(SERVER)) {
      it(name, async (test) => {
        const t = await send(test, sent, (given, middleware) => middleware(() => act(given)));
        await expectEndings(t, "server", ends);
      });
    }

    if (way !== "middleware()") {
      it("Node refuses it before any handler", async (test) => {
        const t = await send(test, `${message("PUT /", "Expect: miracles")}GET / HTTP/1.1\r\n\r\n`, assert.fail);
        await expectEndings(t, "server", ["417 ok", "400 ok"]);
      });
    }

    it("its client has gone before the middleware is reached", async (test) => {
      const t = await send(test, GET, ({ res, client }, middleware) => {
        res.on("close", () => setImmediate(middleware, ignore));
        client.destroy();
      });
      await expectEndings(t, "server", ["null interrupted"]);
    });

    it("it was answered before the middleware is reached", async (test) => {
      const t = await send(test, GET, ({ res }, middleware) => {
        res.end().on("close", () => setImmediate(middleware, ignore));
      });
      await expectEndings(t, "server", ["200 ok"]);
    });
  });
}

// Node and its fetch publish other things from version to version.
for (const version of process.versions.node === NODE_VERSIONS.main
  ? [NODE_VERSIONS.oldest, NODE_VERSIONS.newest]
  : []) {
  it(`holds on Node ${version} too`, () => run(nodeBinary(version), ["--test", import.meta.filename], folder()));
}
