import { inspect } from 'node:util';
import type { Argv } from 'yargs';
import { UsageError } from '../../common/errors.js';
import { print, printJson, printTable } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';

/** An unsorted table is printed this many rows at a time, so a long audit trail needs little memory. */
const BLOCK_ROWS = 5000;

type Field<Row> = keyof Row & string;

export interface Layout<Row> {
  columns: Field<Row>[];
  /** What -l adds. */
  long: Field<Row>[];
  /** Fields that only -o and -s name. */
  others?: Field<Row>[];
  /** Left out, rows keep the server's order. */
  sort?: Field<Row>;
}

interface ListFlags {
  H?: boolean | undefined;
  output?: string | undefined;
  long?: boolean | undefined;
  sort?: string | undefined;
  json?: boolean | undefined;
}

export function listOptions<T>(parser: Argv<T>) {
  return parser.options({
    H: { type: 'boolean', describe: 'Leave out the header row' },
    output: { type: 'string', alias: 'o', requiresArg: true, describe: 'Columns, separated by commas' },
    long: { type: 'boolean', alias: 'l', describe: 'Show more columns' },
    sort: { type: 'string', alias: 's', requiresArg: true, describe: 'Fields to sort by; -FIELD reverses' },
    json: { ...jsonOption, describe: 'Print one JSON object to a line' },
  });
}

function fieldNamed<Row>(name: string, { columns, long, others = [] }: Layout<Row>): Field<Row> {
  const fields = [...columns, ...long, ...others];
  const field = fields.find((each) => each === name.trim().toLowerCase());
  if (field) return field;
  throw new UsageError(`there is no field "${name}"`, { hint: `The fields are: ${fields.join(', ')}.` });
}

function cell(value: unknown): string {
  if (value === undefined || value === null || value === '') return '-';
  return typeof value === 'string' ? value : JSON.stringify(value);
}

function compare(left: unknown, right: unknown): number {
  const [a, b] = [cell(left), cell(right)];
  // Serials are text on the wire, and numbers to people.
  if (/^\d{1,15}$/.test(a) && /^\d{1,15}$/.test(b)) return Number(a) - Number(b);
  return a < b ? -1 : Number(a > b);
}

function comparing<Row>(sort: string, layout: Layout<Row>): (left: Row, right: Row) => number {
  const keys = sort.split(',').map((name) => ({
    field: fieldNamed(name.replace(/^-/, ''), layout),
    sign: name.startsWith('-') ? -1 : 1,
  }));
  return (left, right) =>
    keys.reduce((order, { field, sign }) => order || sign * compare(left[field], right[field]), 0);
}

export async function printList<Row>(
  rows: AsyncIterable<Row> | Iterable<Row>,
  layout: Layout<Row>,
  flags: ListFlags,
): Promise<void> {
  const shown = flags.long ? [...layout.columns, ...layout.long] : layout.columns;
  const columns = flags.output?.split(',').map((name) => fieldNamed(name, layout)) ?? shown;
  const sort = flags.sort ?? (flags.json ? undefined : layout.sort);
  const order = sort === undefined ? undefined : comparing(sort, layout);
  const header = flags.H ? [] : [columns.map((name) => name.toUpperCase())];

  function flush(block: Row[]): void {
    if (flags.json) for (const row of block) printJson(row, 0);
    else printTable([...header.splice(0), ...block.map((row) => columns.map((name) => cell(row[name])))]);
  }

  const pending: Row[] = [];
  for await (const row of rows) {
    if (pending.push(row) >= BLOCK_ROWS && !order) flush(pending.splice(0));
  }
  flush(order ? pending.sort(order) : pending);
}

/** Each field's name, its quoted value and a rule, as the original prints an object. A list has an item to a line. */
export function printFields(fields: object): void {
  for (const [name, value] of Object.entries(fields)) {
    print(`${name}:`);
    for (const item of [value].flat()) print(inspect(item, { breakLength: Infinity, maxStringLength: null }));
    print('---');
  }
}
