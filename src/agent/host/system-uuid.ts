import { hasCode, KbmError } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { normalizeUuid } from '../../protocol/identifiers.js';
import { type CommandRunner, commandFailure, runCommand } from '../../volume/runner.js';

const LINUX_SOURCE = '/sys/class/dmi/id/product_uuid';

/** Boards that were never given a UUID all report one of these. */
const PLACEHOLDER = /^([0f-]+|03000200-0400-0500-0006-000700080009|00020003-0004-0005-0006-000700080009)$/;

/** Whole series of boards report one of these, in either byte order. Nodes have been enrolled under them. */
const SHARED = [
  '03020100-0504-0706-0809-0a0b0c0d0e0f',
  '00010203-0405-0607-0809-0a0b0c0d0e0f',
  '10000000-0000-8000-0040-000000000000',
  '00000010-0000-0080-0040-000000000000',
];

export const isSharedUuid = (uuid: string) => SHARED.includes(uuid);

/** The first thing to say when the server has another card for this node: that card may be serving a twin. */
export const TWIN_HINT =
  'If another machine has the same system UUID, as clones and some boards do, give this one its own with --cn-uuid, and keep that in its settings as "cnUuid".';

export interface SystemUuidSources {
  platform?: NodeJS.Platform;
  file?: string;
  run?: CommandRunner;
}

async function outputOf(run: CommandRunner, program: string, ...args: string[]): Promise<string> {
  const result = await run({ program, args });
  if (result.code !== 0) throw commandFailure(`run ${program}`, result);
  return result.stdout;
}

async function askIllumos(run: CommandRunner): Promise<string | undefined> {
  try {
    // SmartOS: Triton knows the node by this, which a boot parameter can override.
    return /^UUID='?([^'\n]*)/m.exec(await outputOf(run, 'sysinfo', '-p'))?.[1];
  } catch (error) {
    if (!hasCode(error, 'ProgramMissing')) throw error;
  }
  // The plain "UUID" line has the bytes as stored. The corrected one reverses three fields, as Linux does.
  const system = await outputOf(run, 'smbios', '-t', 'SMB_TYPE_SYSTEM');
  return (/^\s*UUID \(Endian-corrected\): (.*)/m.exec(system) ?? /^\s*UUID: (.*)/m.exec(system))?.[1];
}

/** The UUID that the firmware gives the chassis. */
export async function readSystemUuid(sources: SystemUuidSources = {}): Promise<string> {
  const { platform = process.platform, file = LINUX_SOURCE, run = runCommand } = sources;
  const hint = "Give the node's UUID with --cn-uuid or KBM_CN_UUID.";
  const text = await (platform === 'sunos' ? askIllumos(run) : readText(file)).catch((cause: unknown) => {
    throw new KbmError('NoSystemUuid', "cannot read the firmware's system UUID", { hint, cause });
  });
  const uuid = normalizeUuid(text ?? '');
  if (!uuid || PLACEHOLDER.test(uuid))
    throw new KbmError('NoSystemUuid', 'the firmware has no system UUID of its own', { hint });
  return uuid;
}
