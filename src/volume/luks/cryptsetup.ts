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

export interface Mapping {
  name: string;
  flags: string[];
}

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

function present(key: Buffer, entry: Entry): Omit<Command, 'program'> {
  const slot = entry === 'any-slot' ? [] : [`--key-slot=${entry}`];
  return entry === 'volume-key'
    ? { args: [`--volume-key-file=${PIPED_PATH}`, `--key-size=${key.length * 8}`], piped: key }
    : { args: ['--key-file=-', `--keyfile-size=${key.length}`, ...slot], input: key };
}

/** One method for each cryptsetup command that we run. */
export class Cryptsetup {
  constructor(
    private readonly device: string,
    private readonly run: CommandRunner,
  ) {}

  /** Maps the device, or with no mapping only tests the key. False if the key is wrong. */
  async open(key: Buffer, entry: Entry, mapping?: Mapping): Promise<boolean> {
    const { args, ...secret } = present(key, entry);
    const target = mapping
      ? [...mapping.flags, '--', this.device, mapping.name]
      : ['--test-passphrase', '--', this.device];
    const result = await this.run({
      program: 'cryptsetup',
      args: ['open', '--type=luks2', ...NO_OTHER_TOKENS, ...args, ...target],
      ...secret,
    });
    if (result.code === 0) return true;
    if (result.code === EXIT_WRONG_KEY || result.stderr.includes('Volume key does not match')) return false;
    throw this.failure('open', result);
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
      ['luksFormat', '--type=luks2', label, ...layout, ...cheapKdf(MIN_ITERATIONS), ...args, this.device],
      { input },
    );
  }

  async clearLabel(): Promise<void> {
    await this.write('label', ['config', '--subsystem=', this.device]);
  }

  /** Both keys go down standard input, told apart by their lengths. */
  async addSlot(key: Buffer, entry: Entry, newKey: Buffer, { slot, iterations }: PlannedSlot): Promise<void> {
    const { args, input, piped } = present(key, entry);
    const added = ['--new-keyfile=-', `--new-keyfile-size=${newKey.length}`, `--new-key-slot=${slot}`];
    await this.write(
      'add a key slot to',
      ['luksAddKey', ...cheapKdf(iterations), ...args, ...added, this.device],
      {
        input: input ? Buffer.concat([input, newKey]) : newKey,
        piped,
      },
    );
  }

  /** Programs that try every slot, such as systemd-cryptsetup, then reach ours before any slow one. */
  async preferSlot(slot: number): Promise<void> {
    await this.write('configure', ['config', '--priority=prefer', `--key-slot=${slot}`, this.device]);
  }

  async killSlot(slot: number): Promise<void> {
    await this.write('remove a key slot from', ['luksKillSlot', this.device, String(slot)]);
  }

  async addToken(token: Token, flags: string[] = []): Promise<void> {
    const args = ['token', 'import', `--token-id=${token.id}`, ...flags, '--json-file=-', this.device];
    await this.write('write a token to', args, { input: Buffer.from(serializeToken(token)) });
  }

  async replaceToken(token: Token): Promise<void> {
    await this.addToken(token, ['--token-replace']);
  }

  async removeToken({ id }: Token): Promise<void> {
    await this.write('remove a token from', ['token', 'remove', `--token-id=${id}`, this.device]);
  }

  private async write(action: string, args: string[], secret: Pick<Command, 'input' | 'piped'> = {}) {
    const result = await this.run({
      program: 'cryptsetup',
      args: [...args, '--batch-mode'],
      ...secret,
      writes: true,
    });
    if (result.code !== 0) throw this.failure(action, result);
  }

  private failure(verb: string, result: CommandResult): KbmError {
    const action = `${verb} ${this.device}`;
    if (/Cannot initialize device-mapper\. Is dm_mod/.test(result.stderr))
      return new KbmError('NoDeviceMapper', `cannot ${action}: this kernel has no device-mapper`, {
        hint: 'Load it with modprobe dm_crypt. To test the key without mapping the volume, use kbmadm unlock --check.',
      });
    if (result.stderr.includes('unknown option'))
      return commandFailure(action, result, 'Install cryptsetup 2.6 or later.');
    const busy = 'Check with lsblk that nothing else uses the device or its mapping name.';
    return commandFailure(action, result, result.code === EXIT_BUSY ? busy : undefined);
  }
}
