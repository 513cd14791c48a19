// Compiles the package, as ESM and as CommonJS: Node strips no types under node_modules.
import { execSync } from "node:child_process";
import { chmodSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { ROOT } from "./tools.mjs";

process.chdir(ROOT);
rmSync("dist", { recursive: true, force: true });
mkdirSync("dist/cjs", { recursive: true });
execSync("npx --no -- tsc --module commonjs --moduleResolution bundler --outDir dist/cjs", { stdio: "inherit" });
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
execSync("npx --no -- tsc", { stdio: "inherit" });
writeFileSync("dist/telemetry.js", `#!/usr/bin/env node\n${readFileSync("dist/telemetry.js", "utf8")}`);
chmodSync("dist/telemetry.js", 0o755);
