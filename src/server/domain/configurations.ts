import { KbmError } from '../../common/errors.js';
import { armor, dearmor } from '../../ebox/armor.js';
import { parseTemplate, recoveryOnly } from '../../ebox/template.js';
import { configurationIds } from '../../protocol/identifiers.js';
import type { PageQuery } from '../../protocol/schemas/common.js';
import type { Configuration, ConfigurationDetail } from '../../protocol/schemas/configurations.js';
import {
  configurationsInService,
  findConfiguration,
  insertConfiguration,
  listConfigurationRows,
  usersOfConfiguration,
} from '../store/configurations.js';
import type { Page } from '../store/paging.js';
import type { CardRow, ConfigurationRow, Db } from '../store/tables.js';
import type { Change } from './change.js';
import { invalid, notFound } from './errors.js';
import { lifeTimes } from './views.js';

export type DesiredState = Pick<CardRow, 'desired_active' | 'desired_staged'>;

/** Where a card that joins the fleet should be. A restored card stays as it `was` if nothing is active. */
export async function desiredStateOfNewCard(db: Db, was?: DesiredState): Promise<DesiredState> {
  const inService = await configurationsInService(db);
  const active = inService.findLast(({ activated }) => activated !== null)?.uuid ?? was?.desired_active;
  if (!active) {
    throw invalid(
      'cannot create a PIVToken without a valid recovery configuration: an operator must add one with "kbmctl recovery add"',
      'NoRecoveryConfiguration',
    );
  }
  const staged = inService.findLast(({ activated }) => activated === null);
  return { desired_active: active, desired_staged: staged?.uuid ?? null };
}

function stateOf({ staged, activated, expired }: ConfigurationRow): Configuration['state'] {
  if (expired !== null) return 'expired';
  if (activated !== null) return 'active';
  return staged === null ? 'created' : 'staged';
}

async function describe(db: Db, row: ConfigurationRow): Promise<ConfigurationDetail> {
  const nodes = (await usersOfConfiguration(db, row.uuid)).map(({ guid, cn_uuid, activated }) => ({
    cn_uuid,
    pivtoken: guid,
    state: activated === null ? ('staged' as const) : ('active' as const),
  }));
  return {
    uuid: row.uuid,
    hash: row.hash,
    template: armor(Buffer.from(row.template, 'base64')),
    state: stateOf(row),
    ...lifeTimes(row),
    staged_tokens: nodes.filter(({ state }) => state === 'staged').length,
    activated_tokens: nodes.filter(({ state }) => state === 'active').length,
    nodes,
  };
}

async function summarise(db: Db, row: ConfigurationRow): Promise<Configuration> {
  const summary: Configuration & Partial<ConfigurationDetail> = await describe(db, row);
  delete summary.nodes;
  return summary;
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

export async function addConfiguration(change: Change, text: string) {
  const { db, now } = change;
  const template = readTemplate(text);
  const { uuid, hash, tritonUuid } = configurationIds(template);
  const known = await findConfiguration(db, uuid);
  if (known) return { isNew: false, configuration: await summarise(db, known) };
  const since = (await configurationsInService(db)).length === 0 ? now : null;
  const row = await insertConfiguration(db, {
    uuid,
    hash,
    triton_uuid: tritonUuid,
    template: template.toString('base64'),
    created: now,
    staged: since,
    activated: since,
    expired: null,
  });
  change.record('configuration.add', uuid, { state: stateOf(row) });
  return { isNew: true, configuration: await summarise(db, row) };
}

export async function listConfigurations(db: Db, query: PageQuery): Promise<Page<Configuration>> {
  const { items, cursor } = await listConfigurationRows(db, query);
  return { items: await Promise.all(items.map((row) => summarise(db, row))), cursor };
}

export async function getConfiguration(db: Db, uuid: string): Promise<ConfigurationDetail> {
  const row = await findConfiguration(db, uuid);
  if (!row) throw notFound(`recovery configuration ${uuid}`);
  return describe(db, row);
}
