/** Remembers the results of a pure function. When it is full the oldest entry goes. */
export class BoundedCache<Value extends object> {
  readonly #entries = new Map<string, Value>();
  /** One iterator for all evictions: a new one would step over every deleted entry again. */
  readonly #oldest = this.#entries.keys();
  readonly #capacity: number;
  readonly #compute: (key: string) => Value;
  readonly #keepsOneIn: number;
  #overflows = 0;

  /** Once full it keeps one new value in `keepsOneIn`. The rest die young, which is when V8 frees them soonest. */
  constructor(capacity: number, compute: (key: string) => Value, { keepsOneIn = 1 } = {}) {
    this.#keepsOneIn = keepsOneIn;
    this.#capacity = capacity;
    this.#compute = compute;
  }

  get(key: string): Value {
    const known = this.#entries.get(key);
    if (known) return known;
    const value = this.#compute(key);
    if (this.#entries.size === this.#capacity && ++this.#overflows % this.#keepsOneIn !== 0) return value;
    this.#entries.set(key, value);
    if (this.#entries.size > this.#capacity) this.#entries.delete(this.#oldest.next().value ?? key);
    return value;
  }
}
