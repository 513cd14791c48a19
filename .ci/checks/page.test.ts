// The page, as `serve` gives it, in headless Chromium.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { chromium } from "playwright-core";
import { ROOT } from "../tools.mjs";
import { folder, instance, onPath } from "./support.ts";

const MARKUP = `<img src=x onerror="document.title='ran'"><script>document.title='ran'</script>`;

async function open(test, args, width) {
  const server = spawn(process.execPath, [join(ROOT, "telemetry.ts"), "serve", ...args], { env: {} });
  test.after(() => server.kill());
  const url = `${await once(server.stdout, "data")}`.trim();
  const browser = await chromium.launch({ executablePath: onPath("chromium") });
  test.after(() => browser.close());
  return { url, page: await browser.newPage({ viewport: { width, height: 700 } }) };
}

it("leads from names to their records and charts, within one service, and draws two days at their place", async (test) => {
  const stateRoot = folder();
  const [agent, web] = ["agent", "web"].map((serviceName) => instance(test, { stateRoot, serviceName }));
  const usage = (model) => agent.agent.usage({ model, inputTokens: 1, outputTokens: 1, cost: 1, sessionId: model });
  test.mock.timers.enable({ apis: ["Date"], now: Date.now() - 86_400_000 });
  usage("small");
  test.mock.timers.reset();
  usage("large");
  agent.agent.toolCall({ tool: "bash", ok: true });
  web.span("GET /", () => web.histogram("wait").record(0.3));
  web.log.warn("Slow disk");
  await Promise.all([agent.flush(), web.flush()]);
  const { url, page } = await open(test, ["--file", agent.exportBundle().path], 1200);
  const follow = async (region, name) => {
    await page.goto(url);
    await page.getByRole("region", { name: region }).getByRole("link", { name }).click();
    await page.waitForURL(/\?/);
  };
  const records = () => page.locator("#records tr td:nth-child(3)").allInnerTexts();

  for (const [region, name, found] of [
    ["Operations", "GET /", "GET /"],
    ["Tools", "bash", "agent.tool_call"],
    ["Models", "large", "agent.usage"],
    ["Sessions", "small", "agent.usage"],
  ]) {
    await follow(region, name);
    assert.deepEqual(await records(), [found], region);
  }
  const costs = page.locator(".pair .chart");
  const [whole, last] = [await costs.boundingBox(), await costs.locator("g").last().boundingBox()];
  assert.ok(whole.x + whole.width - last.x - last.width < last.width / 2);

  await follow("Histograms", "wait");
  assert.match(await page.locator("main").innerText(), /Estimated p95.*peak 300 ms/s);
  await page.goto(url);
  await page.getByRole("navigation", { name: "Service" }).getByRole("link", { name: "web" }).click();
  await page.waitForURL(/service=web/);
  assert.deepEqual(await records(), ["wait", "log.warn", "GET /"]);
  await page.getByLabel("Search for words").fill("slow DISK");
  await page.getByLabel("Least level").selectOption("warn");
  await page.getByRole("button", { name: "Filter" }).click();
  await page.waitForURL(/service=web.*text=/);
  assert.deepEqual(await records(), ["log.warn"]);
});

it("leads from a failed trace to its waterfall, exports a bundle, and shows markup as text", async (test) => {
  const stateRoot = folder();
  const t = instance(test, { stateRoot });
  const charge = () =>
    t.span(MARKUP, { attributes: { order: 42 } }, () => assert.fail(new RangeError("card declined")));
  assert.throws(() => t.span("checkout", charge));
  await t.flush();

  const { url, page } = await open(test, ["--root", stateRoot], 375);
  const trouble = [];
  page.on("console", (message) => trouble.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || trouble.push(request.url()));
  const expectSound = async () => {
    assert.ok((await page.locator("main").innerText()).includes(MARKUP));
    assert.deepEqual([await page.title(), await page.locator("img, script").count(), trouble], ["Telemetry", 0, []]);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 375);
  };

  await page.goto(url);
  await expectSound();
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);

  await page.getByRole("region", { name: "Recent failed traces" }).getByRole("link").press("Enter");
  await page.waitForURL(/trace=/);
  await expectSound();
  assert.equal(await page.locator("details svg rect").count(), 2);
  assert.equal(await page.locator("details[open]").count(), 0);
  assert.match(await page.locator(".cause").innerText(), /^✗ <img.*card declined.*RangeError/s);
  await page.locator("summary").last().click();
  assert.match(await page.locator("details").last().innerText(), /order\s+42.*RangeError: card declined/s);

  await page.getByRole("link", { name: "Telemetry" }).click();
  await page.getByRole("button", { name: "Export a bundle" }).click();
  const [, file] = /^Exported 2 records .* to (.*)$/.exec(await page.getByRole("status").innerText());
  assert.match(readFileSync(file, "utf8"), /"name":"checkout"/);
  await page.getByRole("button", { name: "Prune and vacuum" }).click();
  await page.getByText("and vacuumed the index").waitFor();
  await page.getByLabel("Name", { exact: true }).fill("checkout");
  await page.keyboard.press("Enter");
  await page.waitForURL(/name=checkout/);
  assert.equal(await page.locator("#records tr").count(), 2);
});
