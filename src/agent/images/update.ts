// Puts kbm in the images, or takes it out. At every instant each kernel has a whole image: the old one or the new.
import { access, constants, mkdir, open, rename, rm, stat, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode, KbmError } from '../../common/errors.js';
import { fileError, syncDirectory, writeDurably } from '../../common/files.js';
import { readCrypttab } from '../../volume/luks/crypttab.js';
import { commandFailure } from '../../volume/runner.js';
import { type Crypttab, KEY_SOCKET } from '../boot/crypttab.js';
import type { NodeLock } from '../context.js';
import { checkCrypttab } from '../doctor/crypttab.js';
import { type Finding, standsInTheWay } from '../doctor/finding.js';
import { checkAroundImages, checkImage, opensNothing, standardOf } from '../doctor/initramfs.js';
import { Contents, type Image, readImages } from './contents.js';
import { type EarlyVolume, hasPassphrase } from './early.js';
import { findGenerator, type Generator, INITRAMFS_TOOLS } from './generators.js';
import { type Machine, MARKER } from './machine.js';

const MB = 1_000_000;
const GROWTH = 45 * MB;
/** One name, so that the next run clears what a cut left. No boot loader takes it for an image. */
const DRAFT = '/boot/kbm-draft.tmp';
/** Where Debian's boot loaders ask to hear of a new image, which some must copy. */
const AFTER_UPDATE = '/etc/initramfs/post-update.d';

export interface ImageWork {
  crypttab: Crypttab;
  machine: Machine;
  progress: (message: string) => void;
  /** Not the node's lock, which kbmd needs meanwhile. */
  lock: NodeLock;
}

export interface ImageOutcome {
  changed: boolean;
  /** The images that were replaced. */
  rebuilt: string[];
}

/** A damaged image is one to rebuild. */
async function rebuildableImages(machine: Machine, generator: Generator): Promise<Image[]> {
  const images = await readImages(machine, generator);
  const unread = images.find(({ contents, error }) => !contents && !hasCode(error, 'ProgramFailed'));
  if (unread) throw unread.error;
  return images;
}

/** Debian's cryptroot hook exits with 0 even as it builds an image that cannot open the root. */
async function lostVolume(
  { crypttab, machine }: ImageWork,
  early: EarlyVolume[],
  stderr: string,
): Promise<string | undefined> {
  const [lines, needsLines] = [await readCrypttab(crypttab.path), await crypttab.early.needLines()];
  // It folds long messages.
  const messages = stderr.replaceAll('\n    ', '').match(/(?<=^cryptsetup: ).*/gm) ?? [];
  return messages.find((message) => {
    // It says the same of a stale resume=, which the boot outlives.
    const device = /^ERROR: Couldn't resolve device (.*)/.exec(message)?.[1];
    if (device) return lines.some((line) => line.device === device);
    // It says the same of a volume that is only closed, and keeps its line.
    const name = /^ERROR: (.*): Source mismatch/.exec(message)?.[1];
    if (name) return machine.has(`/dev/mapper/${name}`);
    if (message.startsWith("WARNING: Couldn't determine root device"))
      return needsLines && !early.every(({ entry }) => entry?.options.includes('initramfs'));
    if (/^WARNING: target .* not found/.test(message)) return needsLines;
    return /^(ERROR:|WARNING: Skipping (root )?target)/.test(message);
  });
}

async function requireSoundLines({ crypttab }: ImageWork, early: EarlyVolume[]): Promise<void> {
  const ours = early.filter(({ isEnrolled, entry }) => isEnrolled || entry?.keyFile === KEY_SOCKET);
  const volumes = ours.map(({ volume }) => volume);
  const fault = (await checkCrypttab(crypttab, volumes, { isWholeNode: false })).find(standsInTheWay);
  if (fault) throw new KbmError(fault.code ?? 'Crypttab', fault.message, { hint: fault.fix ?? undefined });
}

async function prepareBoot(machine: Machine, generator: Generator): Promise<void> {
  const settings = '/etc/initramfs-tools/update-initramfs.conf';
  if (generator === INITRAMFS_TOOLS && /^update_initramfs=["']?no\b/m.test(await machine.text(settings)))
    throw new KbmError('UpdatesOff', `${settings} forbids changing the images`, {
      hint: 'Set update_initramfs=yes there.',
    });
  await access(machine.path('/boot'), constants.W_OK).catch((cause: unknown) => {
    throw fileError('write in', '/boot', cause);
  });
  await rm(machine.path(DRAFT), { force: true });
}

/** For the growth of all, and for the largest to be there twice. */
async function requireRoom(machine: Machine, images: Image[]): Promise<void> {
  const sizes = await Promise.all(images.map(async ({ path }) => (await stat(machine.path(path))).size));
  const needed = Math.max(...sizes) + GROWTH * images.filter(({ contents }) => !contents?.hasKbm).length;
  const { bavail, bsize } = await statfs(machine.path('/boot'));
  if (bavail * bsize >= needed) return;
  const problem = `/boot has ${Math.floor((bavail * bsize) / MB)} MB free, and the new images need ${Math.ceil(needed / MB)} MB`;
  throw new KbmError('BootFull', problem, { hint: 'Remove a kernel that you no longer use.' });
}

/** Builds beside the image, and replaces it only if `faultOf` finds nothing and it opens the volumes as before. */
async function rebuild(
  work: ImageWork,
  early: EarlyVolume[],
  generator: Generator,
  { path, kernel, contents: old }: Image,
  faultOf: (contents: Contents) => string | undefined,
): Promise<Contents> {
  const { machine, progress } = work;
  const draft = machine.path(DRAFT);
  const hint = `${path} is as it was. Install what is missing, or mend crypttab or the settings of ${generator.name}.`;
  progress(`Rebuilding ${path} with ${generator.name}, which can take minutes`);
  try {
    const result = await machine.run(generator.build(draft, kernel));
    const said = result.stderr.split('\n').filter(Boolean);
    for (const line of said) progress(`  ${line}`);
    if (result.code !== 0)
      throw commandFailure(`rebuild ${path}`, { ...result, stderr: said.slice(-3).join('\n') }, hint);
    const contents = await Contents.of(DRAFT, machine, generator);
    const lost = old?.volumeLists.filter((list) => !contents.volumeLists.includes(list)) ?? [];
    const complaint = await lostVolume(work, early, result.stderr);
    const fault =
      (complaint && `leaves out a volume (${complaint})`) ??
      (lost.length > 0
        ? `lacks the ${lost.join(', ')} of the old one, and so might not open the root`
        : undefined) ??
      faultOf(contents);
    if (fault) throw new KbmError('BadImage', `the new image for ${kernel} ${fault}`, { hint });
    const file = await open(draft, 'r');
    await file.sync().finally(() => file.close());
    await rename(draft, machine.path(path));
    await syncDirectory(dirname(draft));
    return contents;
  } catch (cause) {
    throw cause instanceof KbmError ? cause : fileError('replace', path, cause);
  } finally {
    await rm(draft, { force: true });
  }
}

async function tellBootLoader(machine: Machine, { path, kernel }: Image): Promise<void> {
  if (!machine.has(AFTER_UPDATE)) return;
  const args = [`--arg=${kernel}`, `--arg=${machine.path(path)}`, machine.path(AFTER_UPDATE)];
  const result = await machine.run({ program: 'run-parts', args });
  const hint = `The boot loader may still have the old image. Mend that, and run 'run-parts ${args.join(' ')}'.`;
  if (result.code !== 0) throw commandFailure(`run ${AFTER_UPDATE} for ${path}`, result, hint);
}

async function setMarker(machine: Machine, isWanted: boolean): Promise<void> {
  const path = machine.path(MARKER);
  const text = "While this file exists, each new initramfs holds kbm. See 'kbmadm initramfs --help'.\n";
  try {
    await mkdir(dirname(path), { recursive: true });
    await (isWanted ? writeDurably(path, text, { mode: 0o644 }) : rm(path, { force: true }));
    await syncDirectory(dirname(path));
  } catch (cause) {
    throw cause instanceof KbmError ? cause : fileError('change', MARKER, cause);
  }
}

const lacking = (files: string[]) => (files.length > 0 ? `lacks ${files.join(', ')}` : undefined);

/** `left` is what still stands between the images and an unattended boot. */
export function updateImages(
  work: ImageWork,
  early: EarlyVolume[],
  force: boolean,
): Promise<ImageOutcome & { left: Finding[] }> {
  const { machine } = work;
  return work.lock(async () => {
    if (!early.some(({ isEnrolled }) => isEnrolled))
      throw new KbmError('NoEarlyVolume', 'no volume that is opened in the initramfs is enrolled', {
        hint: "As root, run 'kbmadm enroll DEVICE' on the LUKS2 volume of the root file system. That rebuilds the images too.",
      });
    const standard = await standardOf(machine, work.crypttab);
    const { generator, staging } = standard;
    await requireSoundLines(work, early);
    const outdated: Image[] = [];
    for (const image of await rebuildableImages(machine, generator)) {
      const found = image.contents && (await checkImage(standard, image.path, image.kernel, image.contents));
      if (force || !found || found.some(standsInTheWay)) outdated.push(image);
      else work.progress(`${image.path} is up to date`);
    }
    if (outdated.length > 0) {
      await prepareBoot(machine, generator);
      await requireRoom(machine, outdated);
    }
    const isNew = !machine.has(MARKER);
    if (isNew) await setMarker(machine, true);
    const found: Finding[] = [];
    const faultOf = (contents: Contents) =>
      lacking(contents.missing(generator)) ??
      (opensNothing(standard, contents) ? 'has an empty crypttab, and so would open no volume' : undefined) ??
      (contents.stale(staging).length > 0 ? 'does not have the current settings' : undefined);
    for (const image of outdated) {
      const contents = await rebuild(work, early, generator, image, faultOf).catch(async (error: unknown) => {
        // Or the next upgrade of a kernel would meet the same fault, with nothing to check its image.
        if (isNew && image === outdated[0]) await setMarker(machine, false);
        throw error;
      });
      await tellBootLoader(machine, image);
      found.push(...(await checkImage(standard, image.path, image.kernel, contents)));
    }
    const left = [...found, ...(await checkAroundImages(standard))].filter(({ state }) => state !== 'ok');
    return { changed: isNew || outdated.length > 0, rebuilt: outdated.map(({ path }) => path), left };
  });
}

export function removeFromImages(
  work: ImageWork,
  early: EarlyVolume[],
  confirm: (question: string) => Promise<void>,
): Promise<ImageOutcome> {
  const { machine } = work;
  return work.lock(async () => {
    const generator = await findGenerator(machine).catch((error: unknown) => {
      if (machine.has(MARKER) || !hasCode(error, 'NoGenerator')) throw error;
    });
    if (!generator) return { changed: false, rebuilt: [] };
    const images = (await rebuildableImages(machine, generator)).filter(
      ({ contents }) => contents?.hasKbm ?? true,
    );
    if (images.length === 0 && !machine.has(MARKER)) return { changed: false, rebuilt: [] };
    for (const { volume } of early.filter(({ isEnrolled, error }) => isEnrolled || error))
      if (!(await hasPassphrase(volume)))
        throw new KbmError(
          'LastKey',
          `nothing but kbm's key opens ${volume.name}, so the images must keep kbm`,
          {
            hint: 'Give it a passphrase first, with cryptsetup luksAddKey.',
          },
        );
    await prepareBoot(machine, generator);
    await confirm('Take kbm out of the initramfs? Each boot will then ask for a passphrase.');
    await setMarker(machine, false);
    const faultOf = (contents: Contents) =>
      contents.hasKbm
        ? 'still holds kbm'
        : lacking(early.length > 0 ? contents.lacks(generator.needs.prompt) : []);
    for (const image of images) {
      await rebuild(work, early, generator, image, faultOf);
      await tellBootLoader(machine, image);
    }
    return { changed: true, rebuilt: images.map(({ path }) => path) };
  });
}
