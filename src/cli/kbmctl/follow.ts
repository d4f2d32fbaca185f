import type { KbmapiClient } from '../../client/client.js';
import { KbmError } from '../../common/errors.js';
import type { WatchQuery } from '../../protocol/schemas/configurations.js';
import type { Transition, TransitionNode, WatchEvent } from '../../protocol/schemas/transitions.js';
import { print, printJson, printTable } from '../shared/output.js';
import { describeCounts, plainProgress, terminalProgress } from './progress.js';

type End = Extract<WatchEvent, { event: 'END' }>;

function describeTrouble({ cn_uuid, state, error }: TransitionNode): string | undefined {
  if (state === 'failed')
    return `node ${cn_uuid} failed: ${error ?? "the reason is shown only to an operator's key"}`;
  return state === 'silent' ? `node ${cn_uuid} is silent` : undefined;
}

async function showProgress(
  client: KbmapiClient,
  uuid: string,
  query: WatchQuery,
  json: boolean,
): Promise<End> {
  const isTerminal = process.stderr.isTTY && process.env.TERM !== 'dumb' && !json;
  const progress = (isTerminal ? terminalProgress : plainProgress)(process.stderr);
  const onInterrupted = () => progress.note('lost the server; reconnecting');
  // A node that keeps failing in the same way is named once.
  const noted = new Set<string>();
  try {
    for await (const event of client.watchTransition(uuid, query, { onInterrupted })) {
      if (json) printJson(event, 0);
      if (event.event === 'END') return event;
      if (json) continue;
      if (event.event === 'PROGRESS') progress.update(event.transition, event.lagging);
      for (const trouble of (event.event === 'NODE' ? [event] : event.lagging).map(describeTrouble)) {
        if (trouble && !noted.has(trouble)) progress.note(trouble);
        if (trouble) noted.add(trouble);
      }
    }
  } finally {
    progress.close();
  }
  throw new KbmError('BadReply', 'the stream had no end');
}

function printLagging({ transition, lagging }: End): void {
  if (lagging.length === 0) return;
  const rows = lagging.map(({ cn_uuid, pivtoken, state, error }) => [cn_uuid, pivtoken, state, error ?? '-']);
  printTable([['CN_UUID', 'GUID', 'STATE', 'ERROR'], ...rows]);
  const others = transition.total - transition.done - lagging.length;
  if (others > 0) print(`and ${others} more`);
}

function unfinished(transition: Transition): KbmError {
  const { name, state, pivtoken, recovery_configuration } = transition;
  const counts = describeCounts(transition);
  if (state === 'cancelled') {
    return new KbmError('TransitionCancelled', `${name} was cancelled: ${counts}`, {
      hint: 'Nodes that were done stay as they are.',
    });
  }
  if (state === 'finished') {
    return new KbmError('NodesLeftBehind', `${name} was forced to finish: ${counts}`, {
      hint: 'The others catch up when they can.',
    });
  }
  const force = `To go on without them: kbmctl recovery ${name} --force ${recovery_configuration}`;
  return new KbmError('TransitionStalled', `${name} has stalled: ${counts}`, {
    hint: `It finishes by itself when those nodes catch up.${pivtoken ? '' : ` ${force}`}`,
  });
}

/** Shows a transition to its end. Throws unless every node is done, or it was cancelled and that was `wanted`. */
export async function follow(
  client: KbmapiClient,
  uuid: string,
  query: WatchQuery,
  { json = false, wanted = 'finished' }: { json?: boolean | undefined; wanted?: 'finished' | 'cancelled' },
): Promise<void> {
  const end = await showProgress(client, uuid, query, json);
  const { transition } = end;
  if (end.ok || (wanted === 'cancelled' && transition.state === wanted)) {
    if (!json) print(`${transition.name} ${transition.state}: ${describeCounts(transition)}.`);
    return;
  }
  if (!json) printLagging(end);
  throw unfinished(transition);
}
