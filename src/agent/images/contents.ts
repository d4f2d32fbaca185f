// Where the images are, and what one listing tells of each.
import { access, constants } from 'node:fs/promises';
import { basename } from 'node:path';
import { fileError } from '../../common/files.js';
import { commandFailure } from '../../volume/runner.js';
import type { Generator } from './generators.js';
import type { Machine } from './machine.js';
import { INGREDIENTS, type Ingredient, MADE_WITH, type Staging } from './stage.js';

const KBM_FILES = [
  'lib/kbm/bin/node',
  'lib/kbm/dist/cli/kbmd/main.js',
  'lib/kbm/dist/cli/kbmadm/main.js',
  'shims.node',
  'pcsclite.node',
  'etc/kbm/kbmd.json',
  'pcscd',
  'libccid.so',
  'ifd-ccid.bundle/Contents/Info.plist',
  'libusb-1.0.so',
  'libpcsclite.so.1',
  'cryptsetup',
  'lsblk',
];

export interface Kernel {
  version: string;
  /** Undefined if it has none in /boot. */
  image: string | undefined;
}

/** Newest first. Going by the modules leaves out rescue and kdump images, and what a removed kernel left. */
export async function installedKernels(machine: Machine): Promise<Kernel[]> {
  return (await machine.list('/lib/modules'))
    .filter((version) => machine.has(`/lib/modules/${version}/modules.dep`))
    .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }))
    .map((version) => ({
      version,
      image: [`/boot/initrd.img-${version}`, `/boot/initramfs-${version}.img`].find((path) =>
        machine.has(path),
      ),
    }));
}

const moduleName = (path: string) => /([^/]+)\.ko(\.\w+)?$/.exec(path)?.[1]?.replaceAll('-', '_') ?? [];

export class Contents {
  /** Each begins with a slash. Folders, and links to nothing, are left out. */
  readonly #files: { path: string; hasData: boolean }[];

  constructor(listing: string) {
    const entries = [...listing.matchAll(/^[-l][-rwxsStT]{9} +(.+?)(?: -> (.+))?$/gm)].map(
      ([, line = '', target]) => {
        const fields = line.split(/ +/);
        return { path: `/${fields.at(-1) ?? ''}`, hasData: !target && fields[3] !== '0', target };
      },
    );
    const names = new Set(entries.flatMap(({ path, target }) => (target ? [] : basename(path))));
    const links = new Set(entries.map(({ path }) => basename(path)));
    this.#files = entries.filter(({ path, target }) => {
      const name = basename(target ?? path);
      return (name === basename(path) ? names : links).has(name);
    });
  }

  static async of(image: string, machine: Machine, generator: Generator): Promise<Contents> {
    await access(machine.path(image), constants.R_OK).catch((cause: unknown) => {
      throw fileError('read', image, cause);
    });
    const result = await machine.run(generator.list(machine.path(image)));
    if (result.code !== 0) throw commandFailure(`list ${image}`, result, "Run 'kbmadm initramfs update'.");
    return new Contents(result.stdout);
  }

  /** Each of `wanted` is the end of a path, or several with " or " between them. A library may have a longer version. */
  lacks(wanted: string[]): string[] {
    const has = (end: string) =>
      this.#files.some(
        ({ path }) => path.endsWith(`/${end}`) || (end.includes('.so') && path.includes(`/${end}.`)),
      );
    return wanted.filter((ends) => !ends.split(' or ').some(has));
  }

  missing({ needs }: Generator): string[] {
    return this.lacks([...needs.prompt, ...KBM_FILES, ...needs.kbm]);
  }

  get hasKbm(): boolean {
    return this.#files.some(({ path }) => path.includes(`/${MADE_WITH}/`) || path.includes('/lib/kbm/'));
  }

  /** The files that say which volumes to open. */
  get volumeLists(): string[] {
    const lists = this.#files.filter(({ path }) => /\/(crypttab|cmdline\.d\/\d+crypt\.conf)$/.test(path));
    return lists.filter(({ hasData }) => hasData).map(({ path }) => path);
  }

  /** What has changed since it was built, in words. */
  stale({ digests }: Staging): string[] {
    return (Object.keys(digests) as Ingredient[])
      .filter((name) => this.lacks([`${MADE_WITH}/${name}-${digests[name]}`]).length > 0)
      .map((name) => INGREDIENTS[name]);
  }

  /** Its modules, and those that are built into its kernel. */
  async drivers(machine: Machine, kernel: string): Promise<string[]> {
    const builtIn = (await machine.text(`/lib/modules/${kernel}/modules.builtin`)).split('\n');
    return [...this.#files.map(({ path }) => path), ...builtIn].flatMap(moduleName);
  }
}

export interface Image {
  path: string;
  kernel: string;
  /** Undefined if it cannot be listed, and then `error` says why. */
  contents?: Contents;
  error?: unknown;
}

export async function readImages(machine: Machine, generator: Generator): Promise<Image[]> {
  const images: Image[] = [];
  for (const { version: kernel, image: path } of await installedKernels(machine)) {
    if (!path) continue;
    const listing = await Contents.of(path, machine, generator).then(
      (contents) => ({ contents }),
      (error: unknown) => ({ error }),
    );
    images.push({ path, kernel, ...listing });
  }
  return images;
}
