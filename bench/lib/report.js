export const whole = (value) => Math.round(value).toLocaleString('en');
export const times = (ratio) => `${ratio.toFixed(2)}x`;
export const percent = (share) => `${(share * 100).toFixed(1)}%`;

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(values.length * share))];
}

export const median = (values) => quantile(values, 0.5);

/** The median, and the range that it came from. */
export const spread = (values, unit) =>
  `${whole(median(values))}${unit} (${whole(Math.min(...values))} to ${whole(Math.max(...values))})`;

export class Report {
  #lines = [];
  #judges;

  constructor({ judges }) {
    this.#judges = judges;
  }

  detail(text) {
    console.log(text);
  }

  verdict(measure, result, target, isMet) {
    this.#lines.push([measure, result, target, !this.#judges ? '-' : isMet ? 'met' : 'MISSED']);
  }

  /** A figure that has no target. */
  figure(measure, result) {
    this.#lines.push([measure, result, 'none', '']);
  }

  failure(row, error) {
    console.error(error);
    this.#lines.push([row, 'see the error above', '', 'FAILED']);
  }

  summarise() {
    const lines = [['Measure', 'Result', 'Target', ''], ...this.#lines];
    const width = (column) => Math.max(...lines.map((line) => line[column].length));
    const padded = (line) => line.map((cell, column) => cell.padEnd(width(column))).join('  ');
    console.log(`\n${lines.map((line) => padded(line).trimEnd()).join('\n')}`);
  }
}
