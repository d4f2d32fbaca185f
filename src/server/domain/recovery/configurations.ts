import { KbmError } from '../../../common/errors.js';
import { armor, dearmor } from '../../../ebox/armor.js';
import { parseTemplate, recoveryOnly } from '../../../ebox/template.js';
import { configurationIds } from '../../../protocol/identifiers.js';
import type { PageQuery } from '../../../protocol/schemas/common.js';
import type {
  Configuration,
  ConfigurationAction,
  ConfigurationDetail,
  NewConfiguration,
} from '../../../protocol/schemas/configurations.js';
import { findCardOfNode } from '../../store/cards.js';
import {
  configurationsInService,
  configurationsOnceUsed,
  countUsage,
  deleteConfigurationRow,
  findCardMeantFor,
  findCardWithToken,
  findConfiguration,
  insertConfiguration,
  listConfigurationRows,
  listTokenRows,
  newestConfiguration,
  updateConfiguration,
  usersOfConfiguration,
} from '../../store/configurations.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { CardRow, ConfigurationRow, Db } from '../../store/tables.js';
import { fleetTransition, latestTransition, transitionsWithWork } from '../../store/transitions.js';
import { requireCard } from '../cards/require-card.js';
import type { Change } from '../ledger/change.js';
import { invalid, notFound, Refusal } from '../errors.js';
import { restingState, UNDER_WAY, wrongState } from '../rotation/plans.js';
import { cancelTransition, type Started, startTransition } from '../rotation/transitions.js';
import { transitionView } from '../rotation/watch.js';
import { lifeTimes, tokenView } from '../views.js';

export async function requireConfiguration(db: Db, uuid: string): Promise<ConfigurationRow> {
  const row = await findConfiguration(db, uuid);
  if (!row) throw notFound(`recovery configuration ${uuid}`);
  return row;
}

async function summarise(db: Db, row: ConfigurationRow): Promise<Configuration> {
  const [transition, usage] = [await fleetTransition(db), await countUsage(db, row.uuid)];
  const isUnderWay = transition?.ended === null && transition.configuration === row.uuid;
  return {
    uuid: row.uuid,
    hash: row.hash,
    template: armor(Buffer.from(row.template, 'base64')),
    state: isUnderWay ? UNDER_WAY[transition.name] : restingState(row),
    ...lifeTimes(row),
    staged_tokens: usage.staged,
    activated_tokens: usage.active,
  };
}

export async function listConfigurations(db: Db, query: PageQuery): Promise<Page<Configuration>> {
  const { items, cursor } = await listConfigurationRows(db, query);
  return { items: await Promise.all(items.map((row) => summarise(db, row))), cursor };
}

export async function describeConfiguration(db: Db, row: ConfigurationRow): Promise<ConfigurationDetail> {
  const nodes = (await usersOfConfiguration(db, row.uuid)).map(({ guid, cn_uuid, activated }) => ({
    cn_uuid,
    pivtoken: guid,
    state: activated === null ? ('staged' as const) : ('active' as const),
  }));
  const transition = await latestTransition(db, row);
  return { ...(await summarise(db, row)), nodes, transition: transition && transitionView(transition) };
}

export async function listConfigurationTokens(db: Db, uuid: string, query: PageQuery) {
  return mapPage(await listTokenRows(db, (await requireConfiguration(db, uuid)).uuid, query), tokenView);
}

function readTemplate(text: string): Buffer {
  try {
    const bytes = dearmor(text);
    if (recoveryOnly(parseTemplate(bytes)).configs.length > 0) return bytes;
  } catch (error) {
    throw error instanceof KbmError ? invalid(`template: ${error.message}`) : error;
  }
  throw invalid('template: it has no recovery configuration, so no holder could open a disk');
}

async function insertNew(change: Change, template: Buffer, force: boolean): Promise<ConfigurationRow> {
  const { db, now } = change;
  const { uuid, hash, tritonUuid } = configurationIds(template);
  const isFirst =
    (await configurationsInService(db)).length === 0 && (await fleetTransition(db))?.ended !== null;
  const newest = await newestConfiguration(db);
  if (!isFirst && !force && newest && restingState(newest) === 'created')
    throw invalid(
      `the last recovery configuration, ${newest.uuid}, has not been staged: stage or remove it, or use force`,
    );
  const row = await insertConfiguration(db, {
    uuid,
    hash,
    triton_uuid: tritonUuid,
    template: template.toString('base64'),
    created: now,
    staged: isFirst ? now : null,
    activated: isFirst ? now : null,
    expired: null,
  });
  change.record('configuration.add', uuid, { state: restingState(row) });
  return row;
}

export async function addConfiguration(change: Change, input: NewConfiguration) {
  const { db } = change;
  const { force, concurrency } = input;
  const template = readTemplate(input.template);
  const known = await findConfiguration(db, configurationIds(template).uuid);
  const row = known ?? (await insertNew(change, template, force));
  const isToStage = input.stage && restingState(row) !== 'active';
  const started = isToStage
    ? await startTransition(change, { name: 'stage', configuration: row, force, concurrency })
    : undefined;
  const configuration = await summarise(db, await requireConfiguration(db, row.uuid));
  return { isNew: !known, configuration, transition: started?.transition };
}

/** Why a node may need it, if one may. */
async function findUse(db: Db, { uuid }: ConfigurationRow): Promise<string | undefined> {
  const card = (await findCardWithToken(db, uuid)) ?? (await findCardMeantFor(db, uuid));
  if (card) return `card ${card} uses it`;
  const isGoal = (await transitionsWithWork(db)).some(
    (each) =>
      each.state !== 'cancelled' && [each.configuration, each.goal_active, each.goal_staged].includes(uuid),
  );
  return isGoal ? 'a transition that concerns it has nodes left' : undefined;
}

async function markExpired(change: Change, row: ConfigurationRow): Promise<void> {
  await updateConfiguration(change.db, row.uuid, { expired: change.now });
  change.record('configuration.expire', row.uuid);
}

async function expire(change: Change, row: ConfigurationRow): Promise<void> {
  // Activating its successor has usually done this already.
  if (row.expired !== null) return;
  if (row.activated === null) throw wrongState('expire', row, 'unstage or remove it instead');
  const use = await findUse(change.db, row);
  if (use) throw invalid(`cannot expire the recovery configuration while ${use}: activate another instead`);
  await markExpired(change, row);
}

async function reactivate(change: Change, row: ConfigurationRow): Promise<void> {
  if (row.expired === null) throw wrongState('reactivate', row);
  await updateConfiguration(change.db, row.uuid, { staged: null, activated: null, expired: null });
  change.record('configuration.reactivate', row.uuid);
}

async function canaryOf(db: Db, { pivtoken, cn_uuid }: ConfigurationAction): Promise<CardRow | undefined> {
  if (!cn_uuid) return pivtoken ? requireCard(db, pivtoken) : undefined;
  const card = await findCardOfNode(db, cn_uuid);
  if (!card) throw notFound(`the card of node ${cn_uuid}`);
  if (pivtoken && pivtoken !== card.guid) throw invalid(`card ${pivtoken} is not that of node ${cn_uuid}`);
  return card;
}

/** Returns the transition that there is to watch, if there is one. */
export async function actOnConfiguration(
  change: Change,
  uuid: string,
  input: ConfigurationAction,
): Promise<Started | undefined> {
  const { action, force, concurrency } = input;
  const configuration = await requireConfiguration(change.db, uuid);
  const card = await canaryOf(change.db, input);
  if (action === 'cancel')
    return { transition: await cancelTransition(change, configuration, card), isNew: true };
  if (action !== 'expire' && action !== 'reactivate')
    return startTransition(change, { name: action, configuration, force, concurrency }, card);
  if (card) throw invalid(`${action} concerns the configuration as a whole: name no card or node`);
  await (action === 'expire' ? expire : reactivate)(change, configuration);
  return undefined;
}

export async function expireUnusedConfigurations(change: Change): Promise<Configuration[]> {
  const expired: Configuration[] = [];
  for (const row of await configurationsOnceUsed(change.db)) {
    if (await findUse(change.db, row)) continue;
    await markExpired(change, row);
    expired.push(await summarise(change.db, { ...row, expired: change.now }));
  }
  return expired;
}

export async function removeConfiguration(change: Change, uuid: string): Promise<void> {
  const row = await requireConfiguration(change.db, uuid);
  const use = await findUse(change.db, row);
  if (use)
    throw new Refusal(412, 'PreconditionFailed', `cannot remove the recovery configuration while ${use}`);
  await deleteConfigurationRow(change.db, row.uuid);
  change.record('configuration.remove', row.uuid);
}
