// The state machine: whether an action is allowed, and where it takes the fleet or one card.
import type { Configuration } from '../../../protocol/schemas/configurations.js';
import type { TransitionName } from '../../../protocol/schemas/transitions.js';
import {
  cardsLacking,
  configurationsInService,
  findCardMeantFor,
  findConfiguration,
} from '../../store/configurations.js';
import type { CardRow, ConfigurationRow, Db, TransitionRow } from '../../store/tables.js';
import { tokensOfCard } from '../../store/recovery-tokens.js';
import { invalid } from '../errors.js';
import { isUnexpired } from '../recovery/recovery-token-rules.js';

export type Plan = Pick<TransitionRow, 'goal_active' | 'goal_staged'>;

export interface Order {
  name: TransitionName;
  configuration: ConfigurationRow;
  force: boolean;
  concurrency: number | undefined;
}

export const UNDER_WAY = {
  stage: 'staging',
  unstage: 'unstaging',
  activate: 'activating',
  deactivate: 'deactivating',
} as const satisfies Record<TransitionName, Configuration['state']>;

export function restingState({ staged, activated, expired }: ConfigurationRow) {
  if (expired !== null) return 'expired';
  if (activated !== null) return 'active';
  return staged === null ? 'created' : 'staged';
}

export function wrongState(action: string, configuration: ConfigurationRow, advice = '') {
  const state = restingState(configuration);
  const next = state === 'expired' ? 'reactivate it first' : advice;
  return invalid(`cannot ${action} a recovery configuration that is ${state}${next && `: ${next}`}`);
}

export async function fleetState(db: Db): Promise<{ active: string | null; staged: string | null }> {
  const inService = await configurationsInService(db);
  const having = (state: string) => inService.find((each) => restingState(each) === state)?.uuid ?? null;
  return { active: having('active'), staged: having('staged') };
}

async function predecessor(db: Db, { previous }: ConfigurationRow): Promise<string> {
  if (previous && (await findConfiguration(db, previous))) return previous;
  const reason = previous
    ? `${previous}, which was active before, has been removed`
    : 'none was active before';
  throw invalid(
    `there is no recovery configuration to return to: ${reason}. Stage and activate another instead`,
  );
}

async function requireAll(
  db: Db,
  uuids: string[],
  state: 'staged' | 'activated',
  what: string,
): Promise<void> {
  const { count, example } = await cardsLacking(db, uuids, state);
  if (count === 0) return;
  const nodes = count === 1 ? `node ${example} has` : `${count} nodes, such as ${example}, have`;
  throw invalid(`${nodes} not ${state} ${what}: let them catch up, or use force`);
}

export async function planForFleet(db: Db, { name, configuration, force }: Order): Promise<Plan> {
  const { uuid } = configuration;
  const state = restingState(configuration);
  const { active, staged } = await fleetState(db);
  const rival = staged === uuid ? null : staged;
  const refuseRival = (allowed?: string) => {
    if (rival && rival !== allowed && !force)
      throw invalid(`the recovery configuration ${rival} is staged: unstage it, or use force to displace it`);
  };
  if (state === 'expired') throw wrongState(name, configuration);
  switch (name) {
    case 'stage':
      if (state === 'active') throw wrongState(name, configuration);
      refuseRival();
      if (active && !force) await requireAll(db, [active, uuid], 'activated', `the configuration ${active}`);
      return { goal_active: active, goal_staged: uuid };
    case 'unstage':
      if (state === 'active') throw wrongState(name, configuration, 'deactivate it first');
      // Canaries and cancelled transitions leave it on some nodes while its state says otherwise.
      if (state === 'created' && !(await findCardMeantFor(db, uuid))) throw wrongState(name, configuration);
      return { goal_active: active, goal_staged: rival };
    case 'activate':
      if (state === 'created') throw wrongState(name, configuration, 'stage it first');
      if (state === 'staged' && !force) await requireAll(db, [uuid], 'staged', 'it');
      return { goal_active: uuid, goal_staged: rival };
    case 'deactivate': {
      if (state === 'staged' && active && (await findCardMeantFor(db, uuid, 'desired_active')))
        return { goal_active: active, goal_staged: uuid };
      if (state !== 'active') throw wrongState(name, configuration);
      const previous = await predecessor(db, configuration);
      refuseRival(previous);
      return { goal_active: previous, goal_staged: uuid };
    }
  }
}

export async function planForCard(
  db: Db,
  { name, configuration, force }: Order,
  card: CardRow,
): Promise<Plan> {
  const { uuid } = configuration;
  const [isActive, isStaged] = [card.desired_active === uuid, card.desired_staged === uuid];
  const refusal = (why: string) => invalid(`cannot ${name} it on card ${card.guid}, where it is ${why}`);
  if (configuration.expired !== null && (name === 'stage' || name === 'activate'))
    throw wrongState(name, configuration);
  switch (name) {
    case 'stage':
      if (isActive) throw refusal('active');
      return { goal_active: card.desired_active, goal_staged: uuid };
    case 'unstage':
      if (!isStaged) throw refusal('not staged');
      return { goal_active: card.desired_active, goal_staged: null };
    case 'activate': {
      const isOnDisk = (await tokensOfCard(db, card.guid)).some(
        (token) => token.configuration === uuid && isUnexpired(token) && token.staged !== null,
      );
      if (!isOnDisk && !force) throw refusal('not staged: stage it there first, or use force');
      return { goal_active: uuid, goal_staged: isStaged ? null : card.desired_staged };
    }
    case 'deactivate': {
      if (!isActive) throw refusal('not active');
      const { active } = await fleetState(db);
      const before = active && active !== uuid ? active : await predecessor(db, configuration);
      return { goal_active: before, goal_staged: uuid };
    }
  }
}
