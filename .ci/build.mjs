// Compiles the package, as ESM and as CommonJS: Node strips no types under node_modules.
import { execSync } from "node:child_process";
import { chmodSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { npmInstall, ROOT } from "./tools.mjs";

process.chdir(ROOT);
// `npm pack` in a fresh clone runs this with nothing installed. The flags override what that command hands down.
if (!existsSync("node_modules/typescript")) npmInstall("--include=dev --ignore-scripts --dry-run=false", ROOT);
rmSync("dist", { recursive: true, force: true });
mkdirSync("dist/cjs", { recursive: true });
execSync("npx --no -- tsc --module commonjs --moduleResolution bundler --outDir dist/cjs", { stdio: "inherit" });
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs" }\n');
execSync("npx --no -- tsc", { stdio: "inherit" });
writeFileSync("dist/telemetry.js", `#!/usr/bin/env node\n${readFileSync("dist/telemetry.js", "utf8")}`);
chmodSync("dist/telemetry.js", 0o755);
