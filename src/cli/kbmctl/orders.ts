// Whether an action on a recovery configuration would change anything.
import type { KbmapiClient } from '../../client/client.js';
import type { Configuration, ConfigurationActionRequest } from '../../protocol/schemas/configurations.js';
import type { Transition } from '../../protocol/schemas/transitions.js';
import { findIn, isNewer, lastRecord } from './repeats.js';

/** The latest transition of the fleet, or of one card, if it is of this configuration and no later one has overruled it. */
async function standingTransition(client: KbmapiClient, uuid: string, guid: string | undefined) {
  const [fleet, canary] = [
    await lastRecord(client, 'transition.start'),
    await lastRecord(client, 'canary.start', guid),
  ];
  const [own, other] = guid ? [canary, fleet] : [fleet, canary];
  if (own?.detail.configuration !== uuid) return undefined;
  // The template may have been removed and added again since.
  if (isNewer(await lastRecord(client, 'configuration.add', uuid), own)) return undefined;
  const event = await findIn(client.watchTransition(uuid, { id: Number(own.detail.id) }));
  if (!event || event.event === 'NODE') return undefined;
  // The fleet's transition goes on beside a canary, but once it has finished a repeat brings the canary back.
  return isNewer(other, own) && (guid || event.transition.ended) ? undefined : event.transition;
}

function isAsOrdered(
  transition: Transition,
  { action, concurrency, force }: ConfigurationActionRequest,
): boolean {
  if (action === 'cancel') return transition.state === 'cancelled';
  if (transition.name !== action) return false;
  if (transition.state === 'finished') return transition.done === transition.total;
  const isSamePace =
    transition.pivtoken !== undefined || (concurrency ?? transition.concurrency) === transition.concurrency;
  return transition.state === 'running' && isSamePace && (transition.forced || !force);
}

/** A node can leave its holders by hand, and it takes a new transition to bring it back. */
async function hasStrays(client: KbmapiClient, uuid: string, action: 'stage' | 'activate'): Promise<boolean> {
  const all = await client.listConfigurations();
  const nodes = all.reduce((sum, { activated_tokens }) => sum + activated_tokens, 0);
  const { activated_tokens = 0, staged_tokens = 0 } = all.find((each) => each.uuid === uuid) ?? {};
  return activated_tokens + (action === 'stage' ? staged_tokens : 0) < nodes;
}

/** Undefined if there is work for the server. Otherwise has the id of the transition that does or did it, if one does. */
export async function findEarlierOrder(
  client: KbmapiClient,
  { uuid, state }: Configuration,
  order: ConfigurationActionRequest,
): Promise<{ id?: number } | undefined> {
  const { action, pivtoken, cn_uuid } = order;
  const isForFleet = !pivtoken && !cn_uuid;
  if (action === 'reactivate')
    return state !== 'expired' && (await lastRecord(client, 'configuration.reactivate', uuid))
      ? {}
      : undefined;
  // So that a script which stages and then activates can be run again.
  if (action === 'stage' && state === 'active' && isForFleet) return {};
  const guid = cn_uuid ? (await findIn(client.listCards({ cnUuids: [cn_uuid] })))?.guid : pivtoken;
  if (!isForFleet && !guid) return undefined;
  // After a restore, it is the repeat that makes an order count.
  if (action !== 'cancel' && (await findIn(client.listNodesAhead()))) return undefined;
  const transition = await standingTransition(client, uuid, guid);
  if (!transition || !isAsOrdered(transition, order)) return undefined;
  const isCountable = isForFleet && transition.ended && (action === 'stage' || action === 'activate');
  return isCountable && (await hasStrays(client, uuid, action)) ? undefined : { id: transition.id };
}
