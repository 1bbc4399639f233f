import { figure } from '../support/report.js';
import { CONTRACT, isReleased, medianOf, OURS, PLAIN, TITLES, ZOD, type Run } from './results.js';

const CHARTED = ['rows', 'batchedRows', 'echo64', 'echo1', 'shortStreams', 'blobs'] as const;
const PANEL = { width: 450, height: 245 };
const LABEL_WIDTH = 175;
const BAR_WIDTH = 195;
const COLOURS: Record<string, string> = {
  [OURS]: '#1f6feb',
  [CONTRACT]: '#1f6feb',
  [ZOD]: '#1f6feb',
  [PLAIN]: '#8db8f7',
};

/** A panel of bars for each workload, each on a scale of its own from zero. */
export function drawChart(runs: Run[]): string {
  const panels = CHARTED.map((workload, index) => {
    const names = [...(runs[0]?.get(workload)?.keys() ?? [])].filter((name) => !isReleased(name));
    const rates = names.map((name) => ({
      name,
      rate: medianOf(runs, workload, name, 'rate'),
    }));
    const top = Math.max(...rates.map(({ rate }) => rate));
    const bars = rates.map(({ name, rate }, row) => {
      const y = 34 + row * 20;
      const width = Math.max(1, Math.round((rate / top) * BAR_WIDTH));
      return [
        `<text x="${LABEL_WIDTH - 6}" y="${y + 11}" text-anchor="end">${name}</text>`,
        `<rect x="${LABEL_WIDTH}" y="${y}" width="${width}" height="14" fill="${COLOURS[name] ?? '#9aa4af'}"/>`,
        `<text x="${LABEL_WIDTH + width + 6}" y="${y + 11}">${figure(rate)}</text>`,
      ].join('');
    });
    const origin = `${(index % 2) * PANEL.width},${Math.floor(index / 2) * PANEL.height}`;
    const title = `<text x="${LABEL_WIDTH}" y="24" font-weight="bold">${TITLES[workload]}</text>`;
    return [`<g transform="translate(${origin})">`, title, ...bars, '</g>'].join('\n');
  });
  const size = `width="${PANEL.width * 2}" height="${(PANEL.height * CHARTED.length) / 2}"`;
  const open = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12" fill="#1f2328">`;
  return [open, `<rect ${size} fill="#fff"/>`, ...panels, '</svg>', ''].join('\n');
}
