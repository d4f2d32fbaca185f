export interface KbmErrorOptions {
  /** What the user should do next. */
  hint?: string | undefined;
  cause?: unknown;
}

/** Every failure that kbm expects. Branch on `code`: it is stable, and the message is not. Neither holds a secret. */
export class KbmError extends Error {
  readonly code: string;
  readonly hint: string | undefined;

  constructor(code: string, message: string, options: KbmErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.name = new.target.name;
    this.code = code;
    this.hint = options.hint;
  }
}

/** The command line is wrong, as opposed to the job failing. */
export class UsageError extends KbmError {
  constructor(message: string, options?: KbmErrorOptions) {
    super('Usage', message, options);
  }
}

/** Matches our codes and Node's, such as ENOENT. */
export function hasCode(error: unknown, ...codes: string[]): error is Error & { code: string } {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The cause and the next step, as one sentence for a log or a report. */
export function explain(error: unknown): string {
  return error instanceof KbmError && error.hint ? `${error.message}. ${error.hint}` : messageOf(error);
}

export function toError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}
