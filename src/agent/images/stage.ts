// What an image is told of this node. An image is not encrypted, so none of it is secret.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { constants, mkdir, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { sha256 } from '../../common/bytes.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { KbmError, UsageError } from '../../common/errors.js';
import { fileError } from '../../common/files.js';
import { networkMatcher } from '../../common/networks.js';
import type { Crypttab } from '../boot/crypttab.js';
import { unitEnvironment, unitValues } from '../doctor/units.js';
import { DEFAULT_SETTINGS_FILE, loadNodeSettings } from '../host/settings.js';
import { earlyVolumes } from './early.js';
import { networkWords } from './generators.js';
import type { Machine } from './machine.js';

/** Holds an empty file NAME-DIGEST for each ingredient, so that a listing shows what is stale. */
export const MADE_WITH = 'etc/kbm/made-with';

export const INGREDIENTS = {
  url: 'the URLs',
  ca: 'the CA',
  settings: 'the settings',
  hosts: "the servers' lines in /etc/hosts",
  kbm: 'kbm',
  network: 'the network settings',
  crypttab: "the early volumes' lines in crypttab",
};

export type Ingredient = keyof typeof INGREDIENTS;

/** The files and folders that make up a build. A main.js names the files that it loads by their hashes. */
const BUILD = [
  ...['bin/node', 'package.json', 'dist/cli/kbmd', 'dist/cli/kbmadm', 'initramfs'].map(
    (path) => `/usr/lib/kbm/${path}`,
  ),
  ...['native-shims', 'node_modules/pcsclite'].map((path) => `/usr/lib/kbm/${path}/build/Release`),
  ...['hooks', 'scripts/init-premount', 'scripts/local-top', 'scripts/init-bottom'].map(
    (path) => `/usr/share/initramfs-tools/${path}/kbm`,
  ),
  '/usr/lib/dracut/modules.d/90kbm',
  '/usr/share/kbm/initramfs',
];

export interface Server {
  /** A name or an address. */
  host: string;
  /** What /etc/hosts gives it. */
  addresses: string[];
}

export interface Staging {
  /** Those that an image could reach. */
  servers: Server[];
  settings: object;
  ca: string | undefined;
  hosts: string[];
  digests: Record<Ingredient, string>;
}

const isLoopback = networkMatcher(['127.0.0.0/8', '::1']);
const isThisMachine = ({ host, addresses }: Server) =>
  /(^|\.)localhost\.?$/.test(host) || (addresses.length > 0 ? addresses : [host]).every(isLoopback);

const digestOf = (value: unknown) =>
  sha256(JSON.stringify([value]))
    .toString('hex')
    .slice(0, 16);

async function hashOfBuild(machine: Machine): Promise<string> {
  const hash = createHash('sha256');
  const pending = BUILD.filter((path) => machine.has(path));
  for (const path of pending) {
    if ((await stat(machine.path(path))).isDirectory())
      pending.push(...(await machine.list(path)).map((name) => `${path}/${name}`));
    else for await (const chunk of createReadStream(machine.path(path))) hash.update(chunk as Buffer);
  }
  return hash.digest('hex');
}

/** Not the flags or variables of whoever builds the image, which may be a package manager. */
async function settingsAtBoot(machine: Machine) {
  const env = unitEnvironment(await unitValues('kbmd.service', machine.run).catch(() => () => []));
  const file = env.KBM_CONFIG || machine.path(DEFAULT_SETTINGS_FILE);
  const isAbsent = !env.KBM_CONFIG && !machine.has(DEFAULT_SETTINGS_FILE);
  const {
    url = [],
    ca,
    card,
    cnUuid,
    lockFile,
  } = await loadNodeSettings(isAbsent ? undefined : file, env, {});
  if (url.length === 0)
    throw new KbmError('NoServer', `${file} names no server, so an image would have none`, {
      hint: "Run 'kbmadm join URL', since flags and variables do not reach the initramfs.",
    });
  if (card?.startsWith('virtual:'))
    throw new KbmError('VirtualCard', `${file} names a virtual card, whose file no image may hold`, {
      hint: 'An image is not encrypted. Use a real card for the volumes that open in the initramfs.',
    });
  // What is handed over the switch of root goes by the lock file's path.
  return { url, ca, card, cnUuid, lockFile };
}

/** Throws if an image with these settings could open nothing. It needs no card and no server. */
export async function planStaging(machine: Machine, crypttab: Crypttab): Promise<Staging> {
  const { url, ca: caFile, ...others } = await settingsAtBoot(machine);
  const { parseOrigin } = await import('../../client/endpoint.js');
  const lines = (await machine.text('/etc/hosts'))
    .split('\n')
    .map((line) => line.replace(/#.*/, '').toLowerCase().trim().split(/\s+/));
  const linesOf = (host: string) => lines.filter((fields) => fields.includes(host, 1));
  const servers = url
    .map((each) => new URL(parseOrigin(each)).hostname.replace(/^\[|\]$/g, ''))
    .map((host) => ({ host, addresses: linesOf(host).flatMap((fields) => fields.slice(0, 1)) }))
    .filter((server) => !isThisMachine(server));
  if (servers.length === 0)
    throw new KbmError(
      'LoopbackServer',
      'the only server is this machine, where none runs in the initramfs',
      {
        hint: "Run 'kbmadm join URL' with a server on another machine.",
      },
    );
  // The file may hold a private key beside the certificates.
  const ca = caFile && (await readCertificates(caFile)).join('');
  const hosts = [...new Set(servers.flatMap(({ host }) => linesOf(host)))].map((fields) => fields.join(' '));
  const generator = await crypttab.early.generator();
  const network = generator && (await networkWords(machine, generator));
  // Sorted, since the order of the disks can change from boot to boot.
  const early = (await earlyVolumes(crypttab, machine))
    .flatMap(({ entry }) => (entry ? JSON.stringify(entry) : []))
    .sort();
  return {
    servers,
    settings: { url, ca: ca && '/etc/kbm/ca.pem', ...others, initramfs: true },
    ca,
    hosts,
    digests: {
      url: digestOf(url),
      ca: digestOf(ca),
      settings: digestOf(others),
      hosts: digestOf(hosts),
      kbm: digestOf(await hashOfBuild(machine)),
      network: digestOf(network),
      crypttab: digestOf(early),
    },
  };
}

/** Writes into the folder from which a generator is about to make an image. */
export async function stage(machine: Machine, crypttab: Crypttab, destination: string): Promise<void> {
  const { settings, ca, hosts, digests } = await planStaging(machine, crypttab);
  const { O_WRONLY, O_CREAT, O_NOFOLLOW, O_TRUNC, O_APPEND } = constants;
  // A link that another hook made may lead to the running system's own file.
  const write = (path: string, text: string, how = O_TRUNC) =>
    writeFile(join(destination, path), text, { mode: 0o644, flag: O_WRONLY | O_CREAT | O_NOFOLLOW | how });
  try {
    await realpath(destination);
    await mkdir(join(destination, 'etc/kbm'), { recursive: true });
    const own = await realpath(machine.path('/etc/kbm')).catch(() => undefined);
    if ((await realpath(join(destination, 'etc/kbm'))) === own)
      throw new UsageError(`${destination} is this system, and not an image that is being built`);
    await rm(join(destination, MADE_WITH), { recursive: true, force: true });
    await mkdir(join(destination, MADE_WITH));
    await write('etc/kbm/kbmd.json', `${JSON.stringify(settings, undefined, 2)}\n`);
    if (ca) await write('etc/kbm/ca.pem', ca);
    if (hosts.length > 0) await write('etc/hosts', `\n${hosts.join('\n')}\n`, O_APPEND);
    for (const [name, digest] of Object.entries(digests)) await write(`${MADE_WITH}/${name}-${digest}`, '');
  } catch (cause) {
    throw cause instanceof KbmError ? cause : fileError('write in', destination, cause);
  }
}
