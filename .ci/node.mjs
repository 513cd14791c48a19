// Runs its arguments on a Node that runs TypeScript: this one if it can, else one from npm.
// With --peers first, it installs the packages in .ci/package.json beforehand.
import { spawnSync } from "node:child_process";
import { delimiter, dirname } from "node:path";
import { installPeers, NODE_VERSIONS, nodeBinary } from "./tools.mjs";

const args = process.argv.slice(2);
if (args[0] === "--peers") {
  args.shift();
  installPeers();
}
const [major, minor] = process.versions.node.split(".").map(Number);
const runsTypeScript = major >= 24 || (major === 22 && minor >= 18);
const node = runsTypeScript ? process.execPath : nodeBinary(NODE_VERSIONS.main);
const env = { ...process.env, PATH: dirname(node) + delimiter + process.env.PATH };
process.exit(spawnSync(node, args, { stdio: "inherit", env }).status ?? 1);
