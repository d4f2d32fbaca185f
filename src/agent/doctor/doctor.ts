import { surveyMachine } from '../../volume/discover.js';
import { readCrypttab } from '../../volume/luks/crypttab.js';
import type { CommandRunner } from '../../volume/runner.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { type Crypttab, KEY_SOCKET, luksDevice } from '../boot/crypttab.js';
import type { NodeContext } from '../context.js';
import type { NodeSettings } from '../host/settings.js';
import { withEarlyVolumes } from '../images/early.js';
import { type Machine, MARKER } from '../images/machine.js';
import { noVolumes } from '../keys/volume-keys.js';
import { checkCard, checkPolicy } from './card.js';
import { checkCrypttab } from './crypttab.js';
import { about, asWarning, type Finding } from './finding.js';
import { checkInitramfs } from './initramfs.js';
import { checkNodeCertificate, checkServers, isReadyServer } from './servers.js';
import { checkSettings } from './settings.js';
import { checkUnits } from './units.js';
import { checkVersions } from './versions.js';
import { checkVolumes } from './volumes.js';

export interface Host {
  crypttab: Crypttab;
  run: CommandRunner;
  machine: Machine;
}

const isZfs = ({ name }: Volume) => name.startsWith('zfs:');
const isLuks = (volume: Volume) => luksDevice(volume) !== undefined;

/** What leads the boot to kbmd. Without `settings`, which may be unreadable, it checks what needs none. */
export async function checkStartUp(
  settings: NodeSettings | undefined,
  volumes: Volume[],
  { crypttab, run }: Host,
  isWholeNode: boolean,
): Promise<Finding[]> {
  const open = settings?.open ?? true;
  const ours = (await readCrypttab(crypttab.path).catch(() => [])).filter(
    ({ keyFile }) => keyFile === KEY_SOCKET,
  );
  const needs = {
    socket: ours.length > 0,
    earlyCard: ours.some(({ options }) => !options.includes('_netdev') && !options.includes('nofail')),
    pcscd: !settings?.card?.startsWith('virtual:'),
    zfs: volumes.some(isZfs),
    open,
  };
  const groups = await Promise.all([
    checkCrypttab(crypttab, volumes, { isWholeNode, kbmdOpens: open }),
    checkUnits(needs, run),
    settings ? checkSettings(settings, run).catch(about('settings').error) : [],
  ]);
  return groups.flat();
}

/** What is left to do before a boot opens volumes that have just been enrolled. It needs no card and no server. */
export async function leftBeforeBoot(
  settings: NodeSettings,
  enrolled: Volume[],
  host: Host,
): Promise<Finding[]> {
  if (!enrolled.some((volume) => isLuks(volume) || isZfs(volume))) return [];
  return (await checkStartUp(settings, enrolled, host, false)).filter(({ state }) => state !== 'ok');
}

/** Of a disk that is missing, its line in crypttab tells. */
async function readable(volumes: Volume[]): Promise<Volume[]> {
  const states = await Promise.allSettled(volumes.map((volume) => volume.inspect()));
  return volumes.filter((_, index) => states[index]?.status === 'fulfilled');
}

/** The volumes that the boot will open: the settings' and the images', or else those found, and crypttab's. */
async function findVolumes(inSettings: Volume[], { crypttab, run, machine }: Host) {
  const notes: Finding[] = [];
  const listed =
    inSettings.length > 0 && machine.has(MARKER)
      ? await withEarlyVolumes(inSettings, crypttab, machine).catch((error: unknown) => {
          notes.push(about('volume').error(error));
          return inSettings;
        })
      : inSettings;
  const found = await surveyMachine(run).catch((error: unknown) => {
    const finding = about('volume').error(error);
    notes.push(listed.length > 0 ? asWarning(finding) : finding);
    return { volumes: [], copies: [] };
  });
  const usual = listed.length > 0 ? listed : found.volumes;
  const asking = await readable((await crypttab.volumes().catch(() => [])).map(({ volume }) => volume));
  const volumes = await withoutRepeats([...usual, ...asking]);
  const all = listed.length > 0 ? await withoutRepeats([...volumes, ...(await readable(found.volumes))]) : [];
  for (const { name } of all.filter((volume) => !listed.includes(volume)))
    notes.push(
      about('volume', name).warning(
        'NotListed',
        'it is not in "volumes", so kbmd leaves it out when it opens volumes or changes holders',
        `If it is this node's, add it to "volumes" in the settings.`,
      ),
    );
  if (volumes.length === 0 && notes.length === 0) notes.push(about('volume').error(noVolumes()));
  const copies = found.copies.filter((copy) => !volumes.some(({ name }) => name === copy.name));
  for (const { name, description } of copies)
    notes.push(about('copy', name).info(`it is ${description}, and is left alone`));
  return { volumes, notes };
}

/** A finding for each thing that the next boot needs. The PIN is asked for only if the policy is known to be auto. */
export async function diagnose(
  context: NodeContext,
  settings: NodeSettings,
  listed: Volume[],
  host: Host,
): Promise<Finding[]> {
  const now = context.clock.now();
  const [{ volumes, notes }, servers] = await Promise.all([
    findVolumes(listed, host),
    checkServers(settings, now),
  ]);
  const card = await checkCard(context, volumes);
  const guid = card.facts?.guid;
  const { policy, finding } =
    guid !== undefined && servers.some(isReadyServer)
      ? await checkPolicy(context, guid)
      : { finding: about('policy').unchecked('PolicyNotRead', 'needs the card and a server') };
  const mayAskForPin = policy === 'auto' && (card.facts?.pinTriesLeft ?? 2) > 1;
  const keys = await checkVolumes(context, volumes, guid, mayAskForPin);
  const { certificatePem } = settings;
  return [
    // A right PIN has restored the tries, and a wrong one has cost one.
    ...(mayAskForPin ? await checkCard(context, volumes) : card).findings,
    ...servers,
    ...(certificatePem === undefined ? [] : [await checkNodeCertificate(certificatePem, now)]),
    finding,
    ...keys,
    ...notes,
    ...(await checkStartUp(settings, volumes, host, true)),
    ...(await checkInitramfs(host.crypttab, host.machine, volumes)),
    ...(await checkVersions({ luks: volumes.some(isLuks), zfs: volumes.some(isZfs) }, host.run)),
  ];
}
