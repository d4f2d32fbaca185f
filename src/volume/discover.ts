import { hasCode } from '../common/errors.js';
import { discoverLuks } from './luks/discover.js';
import { type CommandRunner, runCommand } from './runner.js';
import type { Findings, Volume } from './volume.js';
import { discoverZfs } from './zfs/discover.js';

function noneIfMissing(error: unknown): Findings {
  if (hasCode(error, 'ProgramMissing', 'NoZfsModule')) return { volumes: [], copies: [] };
  throw error;
}

/** LUKS devices with a token of ours, then imported datasets with an ebox of their own, parents first. */
export async function surveyMachine(run: CommandRunner = runCommand): Promise<Findings> {
  const found = await Promise.all([discoverLuks, discoverZfs].map((look) => look(run).catch(noneIfMissing)));
  return { volumes: found.flatMap(({ volumes }) => volumes), copies: found.flatMap(({ copies }) => copies) };
}

export async function discoverVolumes(run: CommandRunner = runCommand): Promise<Volume[]> {
  return (await surveyMachine(run)).volumes;
}
