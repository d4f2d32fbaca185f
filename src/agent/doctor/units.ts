// Goes by the files that the next boot will read, and so needs no running systemd.
import { existsSync } from 'node:fs';
import { hasCode } from '../../common/errors.js';
import { installHint } from '../../common/package.js';
import type { CommandRunner } from '../../volume/runner.js';
import { about, asWarning, type Finding } from './finding.js';

const INSTALL = installHint(
  'kbm-node',
  `Install kbm's units: with npm, run 'node "$(npm root -g)/kbm/systemd/install.js" kbmd'.`,
);

export interface UnitNeeds {
  /** A line of crypttab names our socket. */
  socket: boolean;
  /** One such line holds up the early boot, having neither _netdev nor nofail. */
  earlyCard: boolean;
  pcscd: boolean;
  zfs: boolean;
  /** Whether kbmd itself opens what crypttab does not list. */
  open: boolean;
}

/** What the unit and its drop-ins give a key, wherever they are installed. An empty value drops those before it. */
export async function unitValues(unit: string, run: CommandRunner): Promise<(key: string) => string[]> {
  const { stdout } = await run({
    program: 'systemd-analyze',
    args: ['cat-config', `systemd/system/${unit}`],
  });
  const lines = stdout
    .replace(/^\s*[#;].*\n/gm, '')
    .replaceAll('\\\n', ' ')
    .split('\n');
  return (key) => {
    const values = lines.flatMap((line) => new RegExp(`^\\s*${key}\\s*=(.*)`).exec(line)?.[1]?.trim() ?? []);
    return values.slice(values.lastIndexOf('') + 1);
  };
}

/** The words of a value, without their quotes. */
export const unitWords = (value: string) =>
  (value.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? []).map((word) =>
    word.replace(/(["'])(.*?)\1/g, '$2').replaceAll('%%', '%'),
  );

export function unitEnvironment(values: (key: string) => string[]): Record<string, string> {
  const assignments = values('Environment').flatMap(unitWords);
  return Object.fromEntries(assignments.map((each) => each.split(/=(.*)/s, 2) as [string, string]));
}

/** Undefined if it is not installed. systemd says that in words only from version 253. */
async function stateOf(unit: string, run: CommandRunner): Promise<string | undefined> {
  const state = (await run({ program: 'systemctl', args: ['is-enabled', unit] })).stdout.trim();
  return ['', 'not-found'].includes(state) ? undefined : state;
}

async function checkOwnUnit(unit: string, run: CommandRunner): Promise<Finding> {
  const { ok, failed } = about('unit', unit);
  const state = await stateOf(unit, run);
  const enable = `'systemctl enable ${unit}'`;
  if (!state) return failed('UnitMissing', 'it is not installed', `${INSTALL} Then run ${enable}.`);
  if (state === 'masked')
    return failed('UnitMasked', 'it is masked', `Run 'systemctl unmask ${unit}', and then ${enable}.`);
  if (state !== 'enabled')
    return failed('UnitDisabled', `it is ${state}, so the boot will not start it`, `Run ${enable}.`);
  // install.js writes the paths of Node and kbm, which an upgrade of Node can move.
  const command = (await unitValues(unit, run))('ExecStart').flatMap(unitWords).slice(0, 2);
  const gone = command.find((word) => word.startsWith('/') && !existsSync(word));
  return gone ? failed('ProgramMissing', `it runs ${gone}, which is gone`, INSTALL) : ok('enabled');
}

/** Our units start pcscd's, which therefore need not be enabled. */
async function checkPcscd(unit: string, needs: UnitNeeds, run: CommandRunner): Promise<Finding> {
  const { ok, failed, warning } = about('unit', unit);
  const state = await stateOf(unit, run);
  if (!state) return failed('UnitMissing', 'it is not installed', 'Install pcscd.');
  if (state === 'masked') return failed('UnitMasked', 'it is masked', `Run 'systemctl unmask ${unit}'.`);
  const isEarly = /^(no|false|off|0)$/i.test(
    (await unitValues(unit, run))('DefaultDependencies').at(-1) ?? '',
  );
  if (isEarly) return ok('installed, and can start early');
  const problem =
    'it lacks the drop-in that lets it start early, which a volume with neither _netdev nor nofail needs';
  return (needs.earlyCard ? failed : warning)('PcscdLate', problem, INSTALL);
}

/** From Debian 13, the part of systemd that reads crypttab is a package of its own. */
function checkGenerator(): Finding[] {
  const name = 'systemd-cryptsetup-generator';
  if (['/usr/lib', '/lib'].some((top) => existsSync(`${top}/systemd/system-generators/${name}`))) return [];
  const problem = 'it is not installed, so nothing reads crypttab';
  return [about('unit', name).failed('ProgramMissing', problem, 'Install systemd-cryptsetup.')];
}

export async function checkUnits(needs: UnitNeeds, run: CommandRunner): Promise<Finding[]> {
  try {
    await stateOf('kbmd.service', run);
  } catch (error) {
    const { failed, warning, error: broken } = about('unit');
    if (!hasCode(error, 'ProgramMissing')) return [broken(error)];
    return [
      needs.socket
        ? failed(
            'NoSystemd',
            'there is no systemd, and nothing else asks kbmd for the keys of crypttab',
            'Take those lines out of crypttab, and start kbmd at boot: it then opens the volumes itself.',
          )
        : warning(
            'NoSystemd',
            'there is no systemd, so what starts kbmd was not checked',
            'See that your service manager starts kbmd at boot.',
          ),
    ];
  }
  const own = (unit: string) => checkOwnUnit(unit, run).catch(about('unit', unit).error);
  const pcscd = (unit: string) => checkPcscd(unit, needs, run).catch(about('unit', unit).error);
  const units = await Promise.all([
    own('kbmd.socket'),
    own('kbmd.service'),
    // Without it kbmd still opens the datasets, but no service can wait for them.
    ...(needs.zfs ? [own('kbmd-open.service').then((found) => (needs.open ? asWarning(found) : found))] : []),
    ...(needs.pcscd ? ['pcscd.socket', 'pcscd.service'].map(pcscd) : []),
  ]);
  return [...units, ...(needs.socket ? checkGenerator() : [])];
}
