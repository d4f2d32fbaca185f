// Whether the image of each kernel will open the volumes that are needed before the root is mounted.
import { hasCode } from '../../common/errors.js';
import type { Volume } from '../../volume/volume.js';
import { type Crypttab, luksDevice } from '../boot/crypttab.js';
import { type Contents, installedKernels, readImages } from '../images/contents.js';
import { type EarlyVolume, earlyVolumes } from '../images/early.js';
import { DRACUT, findGenerator, type Generator, requireHook } from '../images/generators.js';
import { type Machine, MARKER } from '../images/machine.js';
import { checkNetwork, findRoute, type Route } from '../images/network.js';
import { planStaging, type Staging } from '../images/stage.js';
import { willPrompt } from './crypttab.js';
import { about, type Finding } from './finding.js';

const UPDATE = "Run 'kbmadm initramfs update'.";
const USB_HOST = /^([xeo]hci_(pci|plat)|uhci_hcd|dwc[23])/;
const UKI_FOLDERS = ['/boot', '/efi', '/boot/efi'].map((top) => `${top}/EFI/Linux`);

/** What an image is held against. */
export interface Standard {
  machine: Machine;
  generator: Generator;
  staging: Staging;
  route: Route | undefined;
  /** Whether an image opens only the volumes in its own crypttab. */
  needsLines: boolean;
}

/** Throws if no image with kbm can be built. */
export async function standardOf(machine: Machine, crypttab: Crypttab): Promise<Standard> {
  const generator = await findGenerator(machine);
  requireHook(machine, generator);
  const staging = await planStaging(machine, crypttab);
  const route = await findRoute(machine, staging.servers);
  return { machine, generator, staging, route, needsLines: await crypttab.early.needLines() };
}

export const opensNothing = ({ needsLines }: Standard, { volumeLists }: Contents) =>
  needsLines && !volumeLists.includes('/cryptroot/crypttab');

export async function checkImage(
  standard: Standard,
  image: string,
  kernel: string,
  contents: Contents,
): Promise<Finding[]> {
  const { machine, generator, staging, route } = standard;
  const { ok, failed } = about('initramfs', image);
  if (!contents.hasKbm)
    return [failed('NoKbm', 'it does not hold kbm, and will ask for a passphrase', UPDATE)];
  const [stale, missing] = [contents.stale(staging), contents.missing(generator)];
  const found: Finding[] = [];
  if (stale.length > 0)
    found.push(failed('StaleImage', `it was built before a change to ${stale.join(', ')}`, UPDATE));
  if (missing.length > 0)
    found.push(
      failed('ImageIncomplete', `it lacks ${missing.join(', ')}`, `Install what is missing. ${UPDATE}`),
    );
  if (opensNothing(standard, contents))
    found.push(
      failed(
        'EmptyCrypttab',
        'its crypttab is empty, so it opens no volume',
        `Give each volume that opens in the initramfs a line in /etc/crypttab. ${UPDATE}`,
      ),
    );
  const drivers = await contents.drivers(machine, kernel);
  const lacking = (what: string, name: string) =>
    failed(
      'NoDriver',
      `it has no driver for ${what}`,
      `${generator.addDriver(name)}, or remove this kernel if it has no such driver. Then run 'kbmadm initramfs update'.`,
    );
  if (!drivers.some((name) => USB_HOST.test(name)))
    found.push(lacking('USB, and so cannot reach the card', 'xhci_pci'));
  const [card] = route?.cards ?? [];
  if (card?.driver && route?.cards.every(({ driver }) => driver && !drivers.includes(driver)))
    found.push(lacking(`${card.name}, which reaches the server`, card.driver));
  return found.length > 0 ? found : [ok('it holds kbm, with the current settings')];
}

/** The network, and the images that are not where kbm looks. */
export async function checkAroundImages({
  machine,
  generator,
  staging,
  route,
}: Standard): Promise<Finding[]> {
  const found = await checkNetwork(machine, generator, staging.servers, route);
  const elsewhere = (subject: string | null, problem: string) =>
    about('initramfs', subject).unchecked(
      'ImageElsewhere',
      `${problem}, so what boots was neither rebuilt nor checked`,
      `While ${MARKER} exists, rebuild it as your system does, as with 'kernel-install add'. Try the next boot at the console.`,
    );
  const kernels = await installedKernels(machine);
  const isInBoot = (version: string) =>
    ['z', 'x'].some((end) => machine.has(`/boot/vmlinu${end}-${version}`));
  const newest = kernels.find(({ version, image }) => image ?? isInBoot(version));
  for (const { version } of kernels.filter(({ image }) => !image)) {
    const { failed, warning } = about('initramfs', version);
    const create = generator === DRACUT ? `dracut --kver ${version}` : `update-initramfs -c -k ${version}`;
    if (isInBoot(version))
      found.push(
        (version === newest?.version ? failed : warning)(
          'NoImage',
          'this kernel has no image',
          `Run '${create}'.`,
        ),
      );
    else if (machine.has(`/lib/modules/${version}/vmlinuz`))
      found.push(elsewhere(version, 'this kernel and its image are not in /boot'));
  }
  for (const folder of UKI_FOLDERS)
    if ((await machine.list(folder)).length > 0)
      found.push(elsewhere(folder, 'it holds unified kernel images'));
  if (!newest && !found.some(({ code }) => code === 'ImageElsewhere'))
    found.push(elsewhere(null, '/boot has no image'));
  return found;
}

export async function checkUnenrolled(early: EarlyVolume[]): Promise<Finding[]> {
  const found: Finding[] = [];
  for (const { volume, entry, error } of early.filter(({ isEnrolled }) => !isEnrolled)) {
    const finding = about('initramfs', volume.name);
    const device = luksDevice(volume) ?? '';
    if (!(await willPrompt(entry ?? { name: '', device, keyFile: undefined, options: [] }))) continue;
    const problem =
      'it is opened in the initramfs and is not enrolled, so the boot will ask for its passphrase';
    const fix = `Run 'kbmadm enroll ${device}', which keeps its data and its passphrase.`;
    found.push(error ? finding.error(error) : finding.failed('NotEnrolled', problem, fix));
  }
  return found;
}

async function checkImages(machine: Machine, crypttab: Crypttab): Promise<Finding[]> {
  const standard = await standardOf(machine, crypttab);
  const found: Finding[] = [];
  for (const { path, kernel, contents, error } of await readImages(machine, standard.generator)) {
    const finding = about('initramfs', path);
    if (contents) found.push(...(await checkImage(standard, path, kernel, contents)));
    else if (hasCode(error, 'FileAccess'))
      found.push(finding.unchecked(error.code, error.message, 'Run the command as root.'));
    else found.push(finding.error(error));
  }
  if (!machine.has(MARKER) && !found.some(({ code }) => code === 'NoKbm'))
    found.push(
      about('initramfs', MARKER).failed('NoMarker', 'it is missing, so new images will not hold kbm', UPDATE),
    );
  return [...found, ...(await checkAroundImages(standard))];
}

/** No image is read unless a volume that is opened early is enrolled. */
export async function checkInitramfs(
  crypttab: Crypttab,
  machine: Machine,
  volumes: Volume[],
): Promise<Finding[]> {
  const early = await earlyVolumes(crypttab, machine, volumes);
  const images = early.some(({ isEnrolled }) => isEnrolled)
    ? await checkImages(machine, crypttab).catch((error: unknown) => [about('initramfs').error(error)])
    : [];
  return [...images, ...(await checkUnenrolled(early))];
}
