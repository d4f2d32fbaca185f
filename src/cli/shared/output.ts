import { printable } from '../../common/text.js';

/** One line of data, on standard output. Control characters in it are escaped. */
export function print(line = ''): void {
  process.stdout.write(`${printable(line)}\n`);
}

/** One line of progress, on standard error. */
export function tell(line = ''): void {
  process.stderr.write(`${printable(line)}\n`);
}

/** An `indent` of 0 gives one line. The escapes that `printable` adds are valid JSON. */
export function printJson(value: unknown, indent = 2): void {
  for (const line of JSON.stringify(value, undefined, indent).split('\n')) print(line);
}

/** Aligns rows in columns. */
export function printTable(rows: readonly (readonly string[])[], write = print): void {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) {
    row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, cell.length)));
  }
  for (const row of cells) {
    write(
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
  }
}

/** How a command that changes things ends: `fields` as a line of JSON, or else `sentence`. */
export function printOutcome(
  json: boolean | undefined,
  changed: boolean,
  sentence: string,
  fields: object,
): void {
  if (json) printJson({ ...fields, changed }, 0);
  else print(changed ? sentence : `Nothing changed: ${sentence}`);
}
