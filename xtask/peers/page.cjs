// @ts-check
// Tries the gateway's page in Chromium, and saves screenshots.
// Usage: page.cjs CHROMIUM FOLDER EXAMPLE_URL MARKUP_URL LARGE_URL MARKUP_NAME

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [executablePath, folder, exampleUrl, markupUrl, largeUrl, markup] = process.argv.slice(2);
/** Nothing but loopback can be resolved, so Chromium's own services reach no other host. */
const ARGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"];
const DESKTOP = { viewport: { width: 1200, height: 700 } };
/** @type {import("playwright-core").BrowserContextOptions} */
const DARK_PHONE = { viewport: { width: 360, height: 740 }, colorScheme: "dark", isMobile: true };

/** @type {string[]} */
const faults = [];

/** @param {import("playwright-core").Browser} browser
 * @param {string} url
 * @param {import("playwright-core").BrowserContextOptions} options */
async function open(browser, url, options) {
  const page = await browser.newPage(options);
  page.on("pageerror", (error) => faults.push(String(error)));
  page.on("dialog", (dialog) => faults.push(`a script ran: ${dialog.message()}`));
  page.on("request", (request) => {
    if (!request.url().startsWith(url) || request.method() !== "GET") faults.push(request.url());
  });
  await page.goto(url);
  return page;
}

/** @type {(what: string) => void} */
const ok = (what) => console.error(`ok: ${what}`);

/** @param {import("playwright-core").Browser} browser */
async function tryExample(browser) {
  const page = await open(browser, exampleUrl, DESKTOP);
  const charge = page.locator(".point", { hasText: "battery.soc" }).first();
  await charge.getByText(/^\d+\.\d+ %$/).waitFor();
  assert.equal(await charge.locator(".title").textContent(), "Battery charge");
  await page.waitForFunction(() => (document.querySelector("path")?.getAttribute("d") ?? "").split("L").length > 8);
  await page.screenshot({ path: `${folder}/desktop.png` });
  ok("the page shows titles, values and a trend that grows");

  await page.route("**/api/**", (route) => route.abort());
  await page.locator("#lost").waitFor();
  ok("it says so when the gateway is lost");
}

/** @param {import("playwright-core").Browser} browser */
async function tryMarkup(browser) {
  const page = await open(browser, markupUrl, DARK_PHONE);
  await page.locator(".value", { hasText: markup }).waitFor();
  await page.locator('[data-state="down"] .error', { hasText: "Last error" }).waitFor();
  assert.equal(await page.locator(".name").first().textContent(), markup);
  assert.equal(await page.locator(".title").first().textContent(), markup);
  assert.equal(await page.locator("main img, main script").count(), 0);
  ok("markup in a name, a title or a value stays text");

  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 360));
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(17, 20, 24)");
  await page.screenshot({ path: `${folder}/phone.png` });
  ok("it fits a phone, in dark mode");
}

/** @param {import("playwright-core").Browser} browser */
async function tryLarge(browser) {
  const page = await open(browser, largeUrl, DESKTOP);
  await page.getByText("1000 of 1000 up").waitFor();
  assert.equal(await page.locator(".point").count(), 0);
  await page.screenshot({ path: `${folder}/large.png` });
  await page.getByRole("searchbox").fill("NODE 987");
  await page.locator("summary:visible").click();
  await page.locator(".value", { hasText: "254" }).waitFor();
  assert.equal(await page.locator(".point").count(), 1);
  ok("one of 1,000 devices can be found and unfolded, and only its points are fetched");
}

async function main() {
  const browser = await chromium.launch({ executablePath, args: ARGS });
  try {
    for (const attempt of [tryExample, tryMarkup, tryLarge]) await attempt(browser);
    assert.deepEqual(faults, []);
    ok("no script failed, and nothing was loaded from elsewhere");
  } finally {
    await browser.close();
  }
}

main();
