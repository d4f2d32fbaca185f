import { decodeHex } from '../common/bytes.js';
import { KbmError, messageOf } from '../common/errors.js';
import { isRecord } from '../common/json.js';
import type { CardSource, Reader, Transport } from '../piv/transport.js';

const FORMAT = 'kbm-apdu-recording';
const VERSION = 1;

/** One call and its outcome. Bytes are in hex. */
export interface RecordedEvent {
  type: 'readers' | 'connect' | 'transmit' | 'close';
  reader?: string;
  command?: string;
  readers?: string[];
  reply?: string;
  error?: { code: string; message: string; hint?: string | undefined };
}

/** Plain JSON. It holds every PIN and key that crossed the wire, so record only throw-away cards. */
export interface Recording {
  format: typeof FORMAT;
  version: typeof VERSION;
  /** The card and the program, so that nobody takes a virtual card's answers for hardware's. */
  madeBy: string;
  events: RecordedEvent[];
}

export interface RecordingSource extends CardSource {
  /** Grows as the source is used. */
  readonly recording: Recording;
}

export interface ReplaySource extends CardSource {
  /** Throws unless everything recorded was asked for, and nothing else. */
  assertConsumed(): void;
}

export function recordingSource(inner: CardSource, madeBy = 'an unnamed card and program'): RecordingSource {
  const recording: Recording = { format: FORMAT, version: VERSION, madeBy, events: [] };

  async function record<T>(event: RecordedEvent, call: () => Promise<T>, outcome?: (result: T) => object) {
    recording.events.push(event);
    try {
      const result = await call();
      Object.assign(event, outcome?.(result));
      return result;
    } catch (error) {
      const { code, hint } = error instanceof KbmError ? error : { code: 'Unexpected', hint: undefined };
      event.error = { code, message: messageOf(error), hint };
      throw error;
    }
  }

  const recordTransport = (reader: string, transport: Transport): Transport => ({
    transmit: (command) =>
      record(
        { type: 'transmit', reader, command: command.toString('hex') },
        () => transport.transmit(command),
        (reply) => ({ reply: reply.toString('hex') }),
      ),
    close: () => record({ type: 'close', reader }, () => transport.close()),
  });

  const recordReader = (reader: Reader): Reader => ({
    name: reader.name,
    connect: async () =>
      recordTransport(
        reader.name,
        await record({ type: 'connect', reader: reader.name }, () => reader.connect()),
      ),
  });

  const names = (readers: Reader[]) => ({ readers: readers.map(({ name }) => name) });
  return {
    recording,
    readers: async () => (await record({ type: 'readers' }, () => inner.readers(), names)).map(recordReader),
  };
}

function isEvent(event: unknown): event is RecordedEvent {
  if (!isRecord(event)) return false;
  const isHex = (value: unknown) => typeof value === 'string' && decodeHex(value) !== undefined;
  const failed = isRecord(event.error);
  if (event.type === 'readers') return failed || Array.isArray(event.readers);
  if (event.type === 'transmit') return isHex(event.command) && (failed || isHex(event.reply));
  return event.type === 'connect' || event.type === 'close';
}

function eventsOf(recording: unknown): RecordedEvent[] {
  if (isRecord(recording) && recording.format === FORMAT && recording.version === VERSION) {
    const { events } = recording;
    if (Array.isArray(events) && events.every(isEvent)) return events;
  }
  throw new KbmError('BadRecording', `this is not an intact APDU recording of version ${VERSION}`);
}

/** A command shows only its header and size, since its data may be a PIN. */
function describe(event: RecordedEvent | undefined): string {
  if (!event) return 'nothing more';
  const { type, reader, command } = event;
  const what = command === undefined ? type : `command ${command.slice(0, 8)} of ${command.length / 2} bytes`;
  return reader === undefined ? what : `${what} on "${reader}"`;
}

function mismatch(index: number, expected: RecordedEvent | undefined, actual?: RecordedEvent): KbmError {
  const [recorded, asked] = [describe(expected), describe(actual)];
  const difference = recorded === asked ? 'the same with other data' : asked;
  return new KbmError('ReplayMismatch', `event ${index} was recorded as ${recorded}, but got ${difference}`, {
    hint: 'Replay with the same clock and randomness. If the change is intended, record again.',
  });
}

/** Answers from a recording, in order. From the first difference on, every call but `close` throws it. */
export function replaySource(recording: unknown): ReplaySource {
  const events = eventsOf(recording);
  let position = 0;
  let failure: KbmError | undefined;

  function advance(actual: RecordedEvent): Promise<RecordedEvent> {
    const next = events[position];
    const same =
      next?.type === actual.type && next.reader === actual.reader && next.command === actual.command;
    if (failure || !same) return Promise.reject((failure ??= mismatch(position, next, actual)));
    position++;
    const { error } = next;
    return error ? Promise.reject(new KbmError(error.code, error.message, error)) : Promise.resolve(next);
  }

  const replayTransport = (reader: string): Transport => ({
    async transmit(command) {
      const { reply = '' } = await advance({ type: 'transmit', reader, command: command.toString('hex') });
      return Buffer.from(reply, 'hex');
    },
    async close() {
      await advance({ type: 'close', reader }).catch(() => undefined);
    },
  });

  const replayReader = (name: string): Reader => ({
    name,
    connect: () => advance({ type: 'connect', reader: name }).then(() => replayTransport(name)),
  });

  return {
    readers: async () => ((await advance({ type: 'readers' })).readers ?? []).map(replayReader),
    assertConsumed() {
      if (failure) throw failure;
      if (position < events.length) throw mismatch(position, events[position]);
    },
  };
}
