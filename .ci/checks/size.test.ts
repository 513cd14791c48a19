// The limit on the amount of logic. Minifying removes comments, names and layout, so only less logic lowers the figure.
import assert from "node:assert/strict";
import { it } from "node:test";
import { ROOT } from "../tools.mjs";
import { peerBinary, run } from "./support.ts";

/** The size of release 0.4.0. It is never raised. */
const MAX_MINIFIED_BYTES = 266_812;

it("keeps the minified file within its limit", async (test) => {
  const { stdout } = await run(peerBinary("esbuild"), ["telemetry.ts", "--minify", "--format=esm"], ROOT);
  const bytes = Buffer.byteLength(stdout);
  test.diagnostic(`${bytes} of ${MAX_MINIFIED_BYTES} bytes`);
  assert.ok(bytes <= MAX_MINIFIED_BYTES, `minified, telemetry.ts has ${bytes} bytes, over ${MAX_MINIFIED_BYTES}`);
});
