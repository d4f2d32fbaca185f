import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readIfPresent } from '../../common/files.js';
import { decodeText } from '../../common/text.js';
import { list } from '../../volume/luks/device.js';
import { type CommandRunner, createRunner } from '../../volume/runner.js';

/** The hooks put kbm in an image if and only if this file exists. */
export const MARKER = '/etc/kbm/initramfs';

/** Compressing Node on a small machine takes far longer than any work on a volume. */
const TIME_LIMIT_MS = 3_600_000;

/** The system whose images these are. Paths are written as it sees them, and lie below `root`. */
export class Machine {
  constructor(
    private readonly root = '/',
    readonly run: CommandRunner = createRunner(TIME_LIMIT_MS),
  ) {}

  path(path: string): string {
    return join(this.root, path);
  }

  has(path: string): boolean {
    return existsSync(this.path(path));
  }

  /** Empty if the file is absent. */
  async text(path: string): Promise<string> {
    return decodeText((await readIfPresent(this.path(path))) ?? '');
  }

  async list(folder: string): Promise<string[]> {
    return (await list(this.path(folder))).sort();
  }
}
