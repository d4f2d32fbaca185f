import { KbmError } from '../../common/errors.js';
import {
  type Command,
  type CommandResult,
  type CommandRunner,
  commandFailure,
  PIPED_PATH,
} from '../runner.js';
import { FORMAT_DATA_OFFSET, FORMAT_HEADER_BYTES } from './room.js';
import {
  FORMATTING_LABEL,
  MIN_ITERATIONS,
  type PlannedSlot,
  SLOT_HASH,
  serializeToken,
  TOKEN_TYPE,
  type Token,
} from './header-tokens.js';

/** How a key gets in: as the passphrase of one slot or of any, or as the volume key itself. */
export type Entry = number | 'any-slot' | 'volume-key';

export interface Place {
  data: string;
  /** The same as `data`, unless crypttab gives the volume a detached header. */
  header: string;
}

export interface Mapping {
  name: string;
  flags: string[];
}

type WriteOptions = Pick<Command, 'input' | 'piped'> & { operands?: string[] };

const EXIT_WRONG_KEY = 2;
const EXIT_BUSY = 5;
const SECTOR_BYTES = 512;
/** Otherwise cryptsetup first tries other tokens, such as a TPM's, and succeeds whatever key it was given. */
const NO_OTHER_TOKENS = ['--disable-external-tokens', `--token-type=${TOKEN_TYPE}`];

/** Our keys are random, so stretching them would only slow the boot. */
const cheapKdf = (iterations: number) => [
  '--pbkdf=pbkdf2',
  `--hash=${SLOT_HASH}`,
  `--pbkdf-force-iterations=${iterations}`,
];

/** cryptsetup takes an empty key only from a file. */
function present(key: Buffer, entry: Entry, asFile = key.length === 0): Omit<Command, 'program'> {
  // The older name of --volume-key-file, which every version knows.
  if (entry === 'volume-key')
    return { args: [`--master-key-file=${PIPED_PATH}`, `--key-size=${key.length * 8}`], piped: key };
  const slot = entry === 'any-slot' ? [] : [`--key-slot=${entry}`];
  const args = [`--keyfile-size=${key.length}`, ...slot];
  return asFile
    ? { args: [`--key-file=${PIPED_PATH}`, ...args], piped: key }
    : { args: ['--key-file=-', ...args], input: key };
}

function failure(action: string, result: CommandResult): KbmError {
  if (/Cannot initialize device-mapper\. Is dm_mod/.test(result.stderr))
    return new KbmError('NoDeviceMapper', `cannot ${action}: this kernel has no device-mapper`, {
      hint: 'Load it with modprobe dm_crypt. To test the key without mapping the volume, use kbmadm unlock --check.',
    });
  if (result.stderr.includes('unknown option'))
    return commandFailure(action, result, 'Install cryptsetup 2.6 or later.');
  const busy = 'Check with lsblk that nothing else uses the device or its mapping name.';
  return commandFailure(action, result, result.code === EXIT_BUSY ? busy : undefined);
}

/** One method for each cryptsetup command that we run. Only a mapping involves the data: the rest see the header alone. */
export class Cryptsetup {
  private isRecentEnough = false;

  constructor(
    private readonly place: () => Promise<Place>,
    private readonly run: CommandRunner,
  ) {}

  /** Older ones open volumes. They cannot replace a token in one write, or take a new key from a pipe. */
  async checkVersion(): Promise<void> {
    if (this.isRecentEnough) return;
    const result = await this.run({ program: 'cryptsetup', args: ['--version'] });
    if (result.code !== 0) throw commandFailure('run cryptsetup', result);
    const [version, major, minor] = /(\d+)\.(\d+)[.\d]*/.exec(result.stdout) ?? ['of an unknown version'];
    this.isRecentEnough = Number(major) > 2 || (Number(major) === 2 && Number(minor) >= 6);
    if (!this.isRecentEnough)
      throw new KbmError(
        'ProgramTooOld',
        `cryptsetup ${version} cannot change keys safely, so nothing was written`,
        {
          hint: 'Install cryptsetup 2.6 or later. Volumes that are enrolled already still open.',
        },
      );
  }

  /** Maps the device, or with no mapping only tests the key. False if the key is wrong. */
  async open(key: Buffer, entry: Entry, mapping?: Mapping): Promise<boolean> {
    const { args, ...secret } = present(key, entry);
    const { data, header } = await this.place();
    const detached = header === data ? [] : [`--header=${header}`];
    const target = mapping
      ? [...mapping.flags, ...detached, '--', data, mapping.name]
      : ['--test-passphrase', '--', header];
    const result = await this.run({
      program: 'cryptsetup',
      args: ['open', '--type=luks2', ...NO_OTHER_TOKENS, ...args, ...target],
      ...secret,
    });
    if (result.code === 0) return true;
    if (result.code === EXIT_WRONG_KEY || result.stderr.includes('Volume key does not match')) return false;
    throw failure(`open ${data}`, result);
  }

  /** Puts the key in slot 0. */
  async format(key: Buffer): Promise<void> {
    const layout = [
      `--luks2-metadata-size=${FORMAT_HEADER_BYTES}`,
      `--offset=${FORMAT_DATA_OFFSET / SECTOR_BYTES}`,
    ];
    const { args, input } = present(key, 0);
    const label = `--subsystem=${FORMATTING_LABEL}`;
    await this.write(
      'format',
      ['luksFormat', '--type=luks2', label, ...layout, ...cheapKdf(MIN_ITERATIONS), ...args],
      { input },
    );
  }

  async clearLabel(): Promise<void> {
    await this.write('label', ['config', '--subsystem=']);
  }

  /** Given `key` on standard input, cryptsetup 2.6 would first try it on any slot, and so miss one that it is to ignore. */
  async addSlot(key: Buffer, entry: Entry, newKey: Buffer, { slot, iterations }: PlannedSlot): Promise<void> {
    const { args, piped } = present(key, entry, true);
    const added = ['--new-keyfile=-', `--new-keyfile-size=${newKey.length}`, `--new-key-slot=${slot}`];
    await this.write('add a key slot to', ['luksAddKey', ...cheapKdf(iterations), ...args, ...added], {
      input: newKey,
      piped,
    });
  }

  /** Programs that try every slot, such as systemd-cryptsetup, then reach ours before any slow one. */
  async preferSlot(slot: number): Promise<void> {
    await this.write('configure', ['config', '--priority=prefer', `--key-slot=${slot}`]);
  }

  async killSlot(slot: number): Promise<void> {
    await this.write('remove a key slot from', ['luksKillSlot'], { operands: [String(slot)] });
  }

  async addToken(token: Token, flags: string[] = []): Promise<void> {
    const args = ['token', 'import', `--token-id=${token.id}`, ...flags, '--json-file=-'];
    await this.write('write a token to', args, { input: Buffer.from(serializeToken(token)) });
  }

  async replaceToken(token: Token): Promise<void> {
    await this.addToken(token, ['--token-replace']);
  }

  async removeToken({ id }: Token): Promise<void> {
    await this.write('remove a token from', ['token', 'remove', `--token-id=${id}`]);
  }

  /** The header's path goes between `args` and `operands`. */
  private async write(verb: string, args: string[], { operands = [], ...secret }: WriteOptions = {}) {
    await this.checkVersion();
    const { header } = await this.place();
    const result = await this.run({
      program: 'cryptsetup',
      args: [...args, header, ...operands, '--batch-mode'],
      ...secret,
      writes: true,
    });
    if (result.code !== 0) throw failure(`${verb} ${header}`, result);
  }
}
