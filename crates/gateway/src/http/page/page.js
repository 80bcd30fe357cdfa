// @ts-check
// Shows /api/devices. Text from devices and configs is only ever set as `textContent`.

/**
 * @typedef {{message: string, age: number}} Happening
 * @typedef {{name: string, title: string, text: ?string, age: ?number, error: ?string,
 *   trend: (?number)[]}} Point
 * @typedef {{name: string, driver: string, state: string, maker: ?string, model: ?string,
 *   serial: ?string, firmware: ?string, point_count: number, failing_count: number,
 *   last_error: ?Happening, last_command: ?Happening}} Device
 */

const REFRESH_MS = 2000;
const TIMEOUT_MS = 8000;
/** With up to this many devices, all of them start out unfolded. */
const FEW_DEVICES = 5;
/** The size of a trend, as in the `viewBox` of its template. */
const TREND = { width: 59, height: 20 };

/** @type {(within: ParentNode, selector: string) => HTMLElement} */
const find = (within, selector) => /** @type {HTMLElement} */ (within.querySelector(selector));
const list = find(document, "#devices");
const search = /** @type {HTMLInputElement} */ (find(document, "#search"));
const cards = () => /** @type {HTMLDetailsElement[]} */ ([...list.children]);

/** Leaves equal text alone, so that it can be selected and costs no layout.
 * @type {(within: ParentNode, selector: string, text: string) => void} */
function setText(within, selector, text) {
  const element = find(within, selector);
  if (element.textContent !== text) element.textContent = text;
}

/** @type {(seconds: number) => string} */
function ago(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s ago`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min ago`;
  return `${Math.floor(seconds / 3600)} h ago`;
}

/** Gives `parent` one child for each item, in order, and keeps those that it already has.
 * @template {{name: string}} Item
 * @param {HTMLElement} parent
 * @param {string} template the selector of the template for a new child
 * @param {Item[]} items
 * @param {(child: HTMLElement, item: Item, isNew: boolean) => void} fill */
function showAll(parent, template, items, fill) {
  const children = /** @type {HTMLElement[]} */ ([...parent.children]);
  const unused = new Map(children.map((child) => [child.dataset.name, child]));
  const model = find(/** @type {HTMLTemplateElement} */ (find(document, template)).content, "*");
  let next = parent.firstElementChild;
  for (const item of items) {
    const child = unused.get(item.name) ?? /** @type {HTMLElement} */ (model.cloneNode(true));
    child.dataset.name = item.name;
    fill(child, item, !unused.delete(item.name));
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
  unused.forEach((child) => child.remove());
}

/** The outline of a trend, with a gap wherever a poll failed.
 * @type {(trend: (?number)[]) => string} */
function outline(trend) {
  const numbers = trend.filter((value) => value !== null);
  const low = Math.min(...numbers);
  const range = Math.max(...numbers) - low;
  const steps = trend.map((value, index) => {
    if (value === null) return "";
    const x = (TREND.width * index) / Math.max(trend.length - 1, 1);
    const y = TREND.height * (range > 0 ? 1 - (value - low) / range : 0.5);
    return `${(trend[index - 1] ?? null) === null ? "M" : "L"}${x.toFixed(1)} ${y.toFixed(1)}`;
  });
  return steps.join("");
}

/** @type {(row: HTMLElement, point: Point) => void} */
function showPoint(row, point) {
  row.classList.toggle("failing", point.error !== null);
  setText(row, ".title", point.title);
  setText(row, ".value", point.text ?? point.error ?? "–");
  setText(row, ".age", point.age === null ? "" : ago(point.age));
  setText(row, ".id", point.name === point.title ? "" : point.name);
  find(row, "path").setAttribute("d", outline(point.trend));
}

/** @type {(card: HTMLElement, device: Device) => void} */
function showDevice(card, device) {
  /** @type {(what: string, event: ?Happening) => string} */
  const line = (what, event) => (event ? `${what}, ${ago(event.age)}: ${event.message}` : "");
  const about = [
    [device.maker, device.model].filter(Boolean).join(" ") || device.driver,
    device.serial,
    device.firmware && `firmware ${device.firmware}`,
    `${device.point_count} ${device.point_count === 1 ? "point" : "points"}`,
    device.failing_count && `${device.failing_count} failing`,
  ];
  card.dataset.state = device.state;
  setText(card, ".name", device.name);
  setText(card, ".state", device.state);
  setText(card, ".about", about.filter(Boolean).join(" · "));
  setText(card, ".error", line("Last error", device.last_error));
  setText(card, ".command", line("Last command", device.last_command));
}

function applySearch() {
  const wanted = search.value.trim().toLowerCase();
  for (const card of cards()) {
    const { name = "", state } = card.dataset;
    card.hidden = !name.toLowerCase().includes(wanted) && state !== wanted;
  }
}

/** @type {(path: string) => Promise<any>} */
async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** Points are fetched only for unfolded devices, so a large gateway costs little more than a small one.
 * @type {(card: HTMLDetailsElement) => Promise<void>} */
async function refreshPoints(card) {
  if (!card.open || card.hidden) return;
  // If this fails, no points are better than old ones.
  const path = `api/devices/${encodeURIComponent(card.dataset.name ?? "")}`;
  const device = await get(path).catch(() => ({ points: [] }));
  showAll(find(card, ".points"), "#point", device.points, showPoint);
}

async function refresh() {
  /** @type {Device[]} */
  const devices = await get("api/devices");
  showAll(list, "#device", devices, (card, device, isNew) => {
    if (isNew) card.toggleAttribute("open", devices.length <= FEW_DEVICES);
    showDevice(card, device);
  });
  applySearch();
  const up = devices.filter((device) => device.state === "up").length;
  setText(document, "#count", `${up} of ${devices.length} up`);
  await Promise.all(cards().map(refreshPoints));
}

search.addEventListener("input", applySearch);
// This event does not bubble, so it is caught on its way down.
list.addEventListener("toggle", (event) => refreshPoints(/** @type {any} */ (event.target)), true);
for (;;) {
  if (!document.hidden) find(document, "#lost").hidden = await refresh().then(() => true, () => false);
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
