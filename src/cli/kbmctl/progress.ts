import { plural, printable } from '../../common/text.js';
import type { Transition, TransitionNode } from '../../protocol/schemas/transitions.js';

const LONGEST_BAR = 40;
/** Left for the name and counts, so that the bar keeps its length as they grow. */
const TEXT_COLUMNS = 60;
const LAGGING_LINES = 4;

interface Screen {
  write(text: string): unknown;
  columns?: number | undefined;
}

export interface Progress {
  update(transition: Transition, lagging: readonly TransitionNode[]): void;
  /** A line that stays. */
  note(line: string): void;
  /** Clears what was only for watching. */
  close(): void;
}

export function describeCounts({ done, total, failed, silent }: Transition): string {
  const troubles = [failed > 0 && `${failed} failed`, silent > 0 && `${silent} silent`].filter(Boolean);
  return [`${done} of ${plural(total, 'node')} done`, ...troubles].join(', ');
}

function barLines(transition: Transition, lagging: readonly TransitionNode[], columns: number): string[] {
  const { name, done, total } = transition;
  const counts = describeCounts(transition);
  const width = Math.max(0, Math.min(LONGEST_BAR, columns - TEXT_COLUMNS));
  const filled = '#'.repeat(Math.floor(width * Math.min(1, total > 0 ? done / total : 1)));
  const named = lagging.slice(0, LAGGING_LINES);
  const others = total - done - named.length;
  return [
    `${name} [${filled.padEnd(width, '-')}] ${counts}`,
    ...named.map(({ cn_uuid, state }) => `  ${cn_uuid}  ${state}`),
    ...(named.length > 0 && others > 0 ? [`  and ${others} more`] : []),
  ];
}

/** A bar and the nodes that lag, redrawn in place. */
export function terminalProgress(screen: Screen): Progress {
  let lines: string[] = [];
  function redraw(next: string[], above = ''): void {
    const erase = lines.length > 0 ? `\u001b[${lines.length}F\u001b[J` : '';
    // A line that wrapped would not be erased.
    lines = next.map((line) => printable(line).slice(0, (screen.columns || 80) - 1));
    screen.write(erase + above + lines.map((line) => `${line}\n`).join(''));
  }
  return {
    update: (transition, lagging) => redraw(barLines(transition, lagging, screen.columns || 80)),
    note: (line) => redraw(lines, `${printable(line)}\n`),
    close: () => redraw([]),
  };
}

/** For a log: one line for each tenth of the fleet. */
export function plainProgress(screen: Screen): Progress {
  let lastTenth: number | undefined;
  const note = (line: string) => void screen.write(`${printable(line)}\n`);
  return {
    update(transition) {
      const tenth = Math.floor((10 * transition.done) / Math.max(1, transition.total));
      if (tenth !== lastTenth) note(`${transition.name}: ${describeCounts(transition)}`);
      lastTenth = tenth;
    },
    note,
    close: () => undefined,
  };
}
