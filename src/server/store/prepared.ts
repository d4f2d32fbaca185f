// For the statements of every PIN release and every poll: kysely takes longer to build one than SQLite to run it.
import type { Compilable, CompiledQuery } from 'kysely';
import type { Db } from './tables.js';

/** A statement is kept for each number of values up to this. Longer lists are rare, and their statements large. */
const MOST_VALUES = 32;

/** Stands for a value, or for a field of one, while the statement is built. */
class Blank {
  constructor(
    readonly index: number,
    readonly field?: string,
  ) {}

  from(values: readonly unknown[]): unknown {
    const value = values[this.index];
    return this.field === undefined ? value : (value as Record<string, unknown>)[this.field];
  }
}

function blankFor(value: unknown, index: number): unknown {
  if (typeof value !== 'object' || value === null) return new Blank(index);
  return Object.fromEntries(Object.keys(value).map((field) => [field, new Blank(index, field)]));
}

/**
 * Builds a query once for each engine and number of values, and returns a function that runs it.
 * `build` is given stand-ins, so it may only pass its values on. Values that are objects must all have the same fields.
 */
export function prepared<Values extends readonly unknown[], Row>(
  build: (db: Db, values: Values) => Compilable<Row>,
): (db: Db, values: Values) => Promise<Row[]> {
  const byEngine = new Map<unknown, CompiledQuery<Row>[]>();

  function compile(db: Db, values: Values): CompiledQuery<Row> {
    if (values.length > MOST_VALUES) return build(db, values).compile();
    const engine = db.introspection.constructor;
    const byLength = byEngine.get(engine) ?? [];
    byEngine.set(engine, byLength);
    const form = (byLength[values.length] ??= build(db, values.map(blankFor) as unknown as Values).compile());
    return {
      ...form,
      parameters: form.parameters.map((each) => (each instanceof Blank ? each.from(values) : each)),
    };
  }

  return async (db, values) => (await db.executeQuery(compile(db, values))).rows;
}
