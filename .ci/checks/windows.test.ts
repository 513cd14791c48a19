// Node's Windows build, under Wine. Wine's cmd.exe is not Microsoft's: it drops a % however that is written.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { type Result, Windows } from "../hosts/wine.ts";
import { ROOT } from "../tools.mjs";
import { logOf } from "./support.ts";

const windows = new Windows();
const source = (name: string): string => readFileSync(join(ROOT, name), "utf8");

function windowsProject(name: string, files: Record<string, string> = {}): string {
  return windows.folder(name, { "telemetry.ts": source("telemetry.ts"), ...files });
}

function runCommand(cwd: string, ...command: string[]): Result {
  return windows.node(["telemetry.ts", "run", "--", ...command], cwd);
}

it("passes its tests on Windows, and skips none without a reason", (test) => {
  const cwd = windowsProject("tests", { "telemetry.test.ts": source("telemetry.test.ts") });
  const { code, stdout, stderr } = windows.node(["--test", "--test-reporter=spec"], cwd);
  const totals = stdout.slice(Math.max(0, stdout.indexOf("ℹ tests")));
  assert.equal(code, 0, totals + stderr);
  assert.match(totals, /pass \d{3}\n. fail 0\n. cancelled 0\n/);
  assert.deepEqual(stdout.match(/^.*# SKIP$/gm), null);
  test.diagnostic(totals.match(/(pass|skipped) \d+/g).join(", "));
});

it("hides the home directory in any letter case, and in the URLs that VS Code writes", () => {
  const app = `import { homedir } from "node:os";
    import { telemetry } from "./telemetry.ts";
    const home = homedir();
    const url = "file:///c%3A" + home.slice(2).replaceAll("\\\\", "/");
    for (const form of [home, home.toLowerCase(), home.toUpperCase(), url]) telemetry.log.error(form + "/a.js");`;
  const cwd = windowsProject("home", { "app.ts": app });
  windows.node(["app.ts"], cwd);
  const messages = logOf(join(cwd, "state")).map(({ message }) => message);
  assert.deepEqual(messages, ["~/a.js", "~/a.js", "~/a.js", "file:///~/a.js"]);
});

it("hands a batch file its arguments as text, whether it reads one or passes all on", () => {
  const cwd = windowsProject("batch files", {
    "one.cmd": '@if "%~1"=="a b" if "%~2"=="a&exit 9" exit 7\r\n',
    "all.bat": "@one %*\r\n",
  });
  for (const script of ["one", "all"]) assert.equal(runCommand(cwd, script, "a b", "a&exit 9").code, 7, script);
});

it("writes a percent sign so that Microsoft's cmd.exe keeps it, and expands no variable", () => {
  const spy = `require("node:child_process").spawn = (_, args) => {
    console.log(args.join(" "));
    process.exit();
  };`;
  const cwd = windowsProject("percent", { "spy.cjs": spy, "tool.cmd": "" });
  const { stdout } = windows.node(["--require", "./spy.cjs", "telemetry.ts", "run", "--", "tool", "50%", "%OS%"], cwd);
  const line = stdout.replace(/C:.*\\/, "");
  assert.equal(line, '/d /e:on /v:off /s /c ""tool.cmd" "50%%cd:~,%" "%%cd:~,%OS%%cd:~,%""\n');
});

it("finds a command with a dot in its name, in the order of PATHEXT", () => {
  const cwd = windowsProject("endings", {
    "tool.v2.bat": "@exit 5\r\n",
    "tool.v2.cmd": "@exit 6\r\n",
    "cmd-first.cjs": 'process.env.PATHEXT = ".CMD;.BAT";',
  });
  assert.equal(runCommand(cwd, "tool.v2").code, 5);
  assert.equal(windows.node(["--require", "./cmd-first.cjs", "telemetry.ts", "run", "--", "tool.v2"], cwd).code, 6);
});

it("starts the command line when its name is typed in another letter case", () => {
  const { code, stdout } = windows.node(["Telemetry.ts", "status", "--json"], windowsProject("case"));
  assert.equal(code, 0);
  assert.match(stdout, /"stateRoot": ?"C:.*case\\\\state"/);
});
