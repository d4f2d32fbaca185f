import { type Logger, pino, stdTimeFunctions } from 'pino';
import { LossyOutput } from './lossy-output.js';
import { plural } from './text.js';

export type { Logger };

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

// A second line of defence: the first is never to pass a secret to the logger.
const SECRET_FIELDS = ['pin', 'token', 'key', 'secret', 'password', 'authorization'];
const LAST_WRITE_MS = 5000;

/** A process has one standard error, and makes one logger. */
let output: LossyOutput | undefined;

/** JSON lines on standard error. Logging never waits and never fails: what cannot be written is dropped. */
export function createLogger(name: string, level: LogLevel): Logger {
  output = new LossyOutput(process.stderr, (lost) =>
    log.error({ lost, lost_in_all: droppedLogLines() }, `${plural(lost, 'log line')} could not be written`),
  );
  const log: Logger = pino(
    {
      name,
      level,
      timestamp: stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      redact: SECRET_FIELDS,
    },
    output,
  );
  return log;
}

export const droppedLogLines = (): number => output?.dropped ?? 0;

/** Call it when all work is done. Node cannot exit while the system keeps a write, so only a signal can end it then. */
export function endDespiteLog(): void {
  setTimeout(() => output?.isWriting && process.kill(process.pid, 'SIGKILL'), LAST_WRITE_MS).unref();
}
