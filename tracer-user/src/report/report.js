// Draws the process list. A page of it at a time, and each waterfall only when it is opened, so that the size of a trace does not matter.

/** @typedef {[name: number, start: number, duration: number, detail: number, isBad: number]} Row Texts are indexes into `Data.texts`. */
/** @typedef {[name: string, identity: string, verdict: number, remarks: number[], phases: Row[], steps: Row[], expected: number]} Process */
/** @typedef {{texts: string[], processes: Process[]}} Data */

const PAGE = 100;

/**
 * Strings become text nodes, so nothing from a trace is ever parsed as markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {number} nanoseconds
 * @returns {string}
 */
function duration(nanoseconds) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(nanoseconds, 1)) / 3));
  return `${Number((nanoseconds / 1000 ** power).toPrecision(3))} ${['ns', 'µs', 'ms', 's'][power]}`;
}

/**
 * @param {Row[]} rows
 * @param {string[]} texts
 * @param {string} className
 * @returns {HTMLElement}
 */
function waterfall(rows, texts, className) {
  const first = Math.min(...rows.map((row) => row[1]));
  const span = Math.max(1, ...rows.map((row) => row[1] + row[2] - first));
  const lines = rows.map(([name, start, length, detail, isBad]) => {
    const bar = element('i', '');
    bar.style.left = `${(100 * (start - first)) / span}%`;
    bar.style.width = `${(100 * length) / span}%`;
    const times = [element('td', 'dim', `+${duration(start)}`), element('td', '', duration(length))];
    return element('tr', isBad ? 'bad' : '', element('th', '', texts[name]), ...times, element('td', 'track', bar), element('td', 'detail', texts[detail]));
  });
  return element('table', className, element('tbody', '', ...lines));
}

/**
 * @param {Process} process
 * @param {string[]} texts
 * @returns {HTMLElement}
 */
function body([, , , remarks, phases, steps, expected], texts) {
  const wanted = texts[expected].split(',').filter(Boolean).map((entry) => {
    const [step, absence] = entry.split(':');
    return element('li', absence === 'missing' ? 'missing' : absence && 'dim', absence ? `${step} (${absence})` : step);
  });
  const seen = steps.map((row) => element('li', row[4] ? 'bad' : '', texts[row[0]]));
  /** @type {(title: string, items: HTMLElement[]) => HTMLElement} */
  const column = (title, items) => element('div', '', element('h3', '', title), element('ol', '', ...items));
  const orders = wanted.length > 0 && seen.length > 0 ? [element('div', 'pair orders', column('Expected order', wanted), column('Seen order', seen))] : [];
  const notes = remarks.map((remark) => element('p', '', texts[remark]));
  return element('div', '', ...notes, waterfall(phases, texts, 'phases'), waterfall(steps, texts, 'steps'), ...orders);
}

/**
 * @param {Process} process
 * @param {string[]} texts
 * @param {boolean} isOpen
 * @returns {HTMLElement}
 */
function entry(process, texts, isOpen) {
  const verdict = texts[process[2]];
  const title = element('summary', '', element('span', `badge ${verdict}`, verdict), ' ', element('b', '', process[0]), ' ', element('span', 'dim', process[1]));
  const details = element('details', '', title);
  const fill = () => details.open && details.children.length === 1 && details.append(body(process, texts));
  details.addEventListener('toggle', fill);
  details.open = isOpen;
  fill();
  return details;
}

/** @param {Element} container */
function list(container) {
  /** @type {Data} */
  const { texts, processes } = JSON.parse(container.querySelector('script')?.textContent ?? '');
  const search = element('input', '');
  Object.assign(search, { type: 'search', placeholder: 'Filter by name, pid, role, verdict or rule', ariaLabel: 'Filter processes' });
  const [status, entries, more] = [element('span', 'dim'), element('div', ''), element('button', '', 'Show more')];
  let matching = processes;
  const showPage = () => {
    const page = matching.slice(entries.children.length, entries.children.length + PAGE);
    const opened = entries.children.length === 0 ? page.find((process) => process[5].length > 0) : undefined;
    entries.append(...page.map((process) => entry(process, texts, process === opened)));
    status.textContent = `${entries.children.length} of ${matching.length} shown`;
    more.hidden = entries.children.length === matching.length;
  };
  search.addEventListener('input', () => {
    const words = search.value.toLowerCase().split(' ');
    matching = processes.filter(([name, identity, verdict, remarks]) => {
      const text = [name, identity, texts[verdict], ...remarks.map((remark) => texts[remark])].join(' ').toLowerCase();
      return words.every((word) => text.includes(word));
    });
    entries.replaceChildren();
    showPage();
  });
  more.addEventListener('click', showPage);
  container.append(search, status, entries, more);
  showPage();
}

document.querySelectorAll('.processes').forEach(list);
