// What the checks against real back ends share: a port to start one on, and a relay that sees what is sent to it.
import { once } from "node:events";
import { request } from "node:http";
import { type AddressInfo, createServer } from "node:net";
import type { TestContext } from "node:test";
import { listen } from "./support.ts";

export const CONTENT_TYPES = { "http/json": "application/json", "http/protobuf": "application/x-protobuf" };

interface Relay {
  url: string;
  /** Where requests go. Without it the relay answers 503, so that records stay in the outbox. */
  target?: string | undefined;
  /** `<path> <content type> <status>` of each request that the target answered. */
  seen: string[];
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

/** Passes requests and answers on unchanged. */
export async function relay(test: TestContext, target?: string): Promise<Relay> {
  const state: Relay = { url: "", target, seen: [] };
  state.url = await listen(test, (req, res) => {
    const { method, url, headers } = req;
    if (!state.target) {
      req.resume().on("end", () => res.writeHead(503).end());
      return;
    }
    const onward = request(state.target + url, { method, headers, agent: false }, (answer) => {
      state.seen.push(`${url} ${headers["content-type"]} ${answer.statusCode}`);
      answer.pipe(res.writeHead(answer.statusCode ?? 502, answer.headers));
    });
    req.pipe(onward.on("error", () => res.destroy()));
  });
  return state;
}
