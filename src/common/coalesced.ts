/** Runs `work` when asked, one run at a time. Any number of requests during a run make one more. */
export class Coalesced {
  #next: Promise<void> | undefined;
  #last: Promise<unknown> = Promise.resolve();

  constructor(private readonly work: () => Promise<void>) {}

  /** Ends with a run that began after this call. */
  run(): Promise<void> {
    if (this.#next) return this.#next;
    this.#next = this.#last
      .then(() => new Promise(setImmediate))
      .then(() => {
        this.#next = undefined;
        return this.work();
      });
    this.#last = this.#next.catch(() => undefined);
    return this.#next;
  }

  /** For a caller that leaves it to the next timed run to report a failure. */
  request(): void {
    void this.run();
  }

  async settle(): Promise<void> {
    await this.#last;
  }
}
