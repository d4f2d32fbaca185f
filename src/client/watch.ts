import { hasCode, KbmError } from '../common/errors.js';
import { isRecord } from '../common/json.js';
import type { WatchQuery } from '../protocol/schemas/configurations.js';
import { type WatchEvent, watchEventSchema } from '../protocol/schemas/transitions.js';
import type { Reply } from './endpoint.js';
import { AttemptFailure } from './errors.js';
import type { CallOptions, Failover } from './failover.js';
import { decodeJson, readLines, validate } from './replies.js';
import { withQuery } from './targets.js';

/** The server sends a line at least this often. */
const HEARTBEAT_MILLISECONDS = 10_000;
/** With the pauses between them, about five minutes. */
const MAX_RECONNECTS = 45;
const EVENTS = ['PROGRESS', 'NODE', 'END'];

export interface WatchOptions extends CallOptions {
  /** Called when the stream has been cut, before it is asked for again. */
  onInterrupted?: (() => void) | undefined;
}

/** The transition that an action began. Only the id is taken, so a Location header cannot send us elsewhere. */
export function transitionIdOf({ location }: Reply['headers']): number | undefined {
  const id = /[?&]id=(\d{1,10})(?:&|$)/.exec(location ?? '')?.[1];
  return id === undefined ? undefined : Number(id);
}

async function* readEvents(reply: Reply): AsyncGenerator<WatchEvent> {
  for await (const line of readLines(reply)) {
    const value = decodeJson(line);
    const isFromNewerServer =
      isRecord(value) && typeof value.event === 'string' && !EVENTS.includes(value.event);
    if (!isFromNewerServer) yield validate(watchEventSchema, value);
  }
}

/** One transition's events up to END, over as many connections and servers as that takes. */
export async function* watchTransition(
  servers: Failover,
  path: string,
  query: WatchQuery,
  options: WatchOptions = {},
): AsyncGenerator<WatchEvent> {
  let { id } = query;
  // A caller that has an id has just reached a server, so it is worth waiting for.
  let hasConnected = id !== undefined;
  for (let failures = 1; ; failures++) {
    let failure: unknown = new KbmError('ServerUnreachable', 'the server keeps cutting the stream short');
    try {
      const target = withQuery(path, { action: 'watch', transition: query.transition, id });
      const call = {
        method: 'GET',
        target,
        long: true,
        patience: HEARTBEAT_MILLISECONDS,
      } as const;
      const events = await servers.call({ ...call, read: readEvents }, options);
      hasConnected = true;
      for await (const event of events) {
        failures = 1;
        // After a cut, "the latest" might be another transition.
        if (event.event !== 'NODE') id = event.transition.id;
        yield event;
        if (event.event === 'END') return;
      }
    } catch (error) {
      failure =
        error instanceof AttemptFailure
          ? new KbmError(error.kind, `cannot read the stream: ${error.message}`)
          : error;
    }
    if (!hasConnected || !hasCode(failure, 'ServerUnreachable') || failures > MAX_RECONNECTS) throw failure;
    if (failures === 1) options.onInterrupted?.();
    await servers.pause(failures, options.signal);
  }
}
