// The file as it is, under the linters and the strictest compiler settings that a host may have.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { it } from "node:test";
import { CI, installPeers, ROOT } from "../tools.mjs";
import { run } from "./support.ts";

const LINT = join(CI, "lint");
installPeers(LINT);

it("passes the recommended rules of ESLint and typescript-eslint, and those against `any`", async () => {
  const eslint = join(LINT, "node_modules", "eslint", "bin", "eslint.js");
  const args = [eslint, "--max-warnings=0", "--config", join(LINT, "eslint.config.js"), "telemetry.ts"];
  assert.equal((await run(process.execPath, args, ROOT)).stdout, "");
});

for (const [version, home] of Object.entries({ 5.9: LINT, current: ROOT })) {
  it(`type-checks under @tsconfig/strictest with TypeScript ${version}`, async () => {
    const tsc = join(home, "node_modules", "typescript", "bin", "tsc");
    assert.equal((await run(process.execPath, [tsc, "--project", LINT], ROOT)).stdout, "");
  });
}

/** Only a parser can tell a comment from the same text in a string. */
function commentsIn(source: string): string[] {
  const { parser } = createRequire(join(LINT, "package.json"))("typescript-eslint");
  return parser.parseForESLint(source).ast.comments.map(({ value }) => value);
}

it("switches no rule off", () => {
  const switchesIn = (source) => commentsIn(source).filter((text) => /biome-ignore|eslint-disable|@ts-/.test(text));
  assert.deepEqual(switchesIn("const text = `// @ts-nocheck`; /* eslint-disable */"), [" eslint-disable "]);
  assert.deepEqual(switchesIn(readFileSync(join(ROOT, "telemetry.ts"), "utf8")), []);
});
