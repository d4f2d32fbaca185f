// At boot kbmd has only its settings file and its unit, and none of the flags or variables that kbmadm was given.
import { existsSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import type { CommandRunner } from '../../volume/runner.js';
import { DEFAULT_SETTINGS_FILE, loadNodeSettings, type NodeSettings } from '../host/settings.js';
import { MADE_WITH } from '../images/stage.js';
import { about, type Finding } from './finding.js';
import { unitEnvironment, unitValues } from './units.js';

type Name = keyof NodeSettings;

/** With another value of one of these, what was checked is not what the boot will use. */
const VITAL: Name[] = ['url', 'ca', 'card', 'volumes', 'open'];

export async function checkSettings(settings: NodeSettings, run: CommandRunner): Promise<Finding> {
  const { ok, warning, failed, unchecked } = about('settings');
  const unit = await unitValues('kbmd.service', run).catch(() => () => []);
  const env = unitEnvironment(unit);
  const file = env.KBM_CONFIG || DEFAULT_SETTINGS_FILE;
  if (unit('EnvironmentFile').length > 0 || unit('ExecStart').some((command) => command.includes(' --')))
    return unchecked(
      'SettingsInUnit',
      'kbmd.service has flags or an EnvironmentFile=, which were not read',
      `Move those settings to ${file}, where kbmadm finds them too.`,
    );
  const atBoot = await loadNodeSettings(undefined, env, {});
  if (atBoot.initramfs && !existsSync(`/${MADE_WITH}`))
    return failed(
      'InitramfsSetting',
      'kbmd will have "initramfs", which is only for the settings inside an image',
      `Take it out of ${file} and of kbmd.service. 'kbmadm initramfs update' is what puts kbm in the images.`,
    );
  const names = (Object.keys(settings) as Name[]).filter(
    (name) => name !== 'logLevel' && !isDeepStrictEqual(settings[name], atBoot[name]),
  );
  // What only the unit sets, such as a longer timeout, is no loss to the boot.
  const usual = await loadNodeSettings(env.KBM_CONFIG || undefined, {}, {});
  const differing = names.filter(
    (name) => VITAL.includes(name) || !isDeepStrictEqual(settings[name], usual[name]),
  );
  if (differing.length === 0) return ok(`kbmd will read the same from ${file}`);
  // Left to itself, kbmd finds a real card.
  const findsCard = atBoot.card === undefined && !settings.card?.startsWith('virtual:');
  const isVital = differing.some((name) => VITAL.includes(name) && !(name === 'card' && findsCard));
  const caution = differing.includes('volumes')
    ? ' If you set "volumes", list every volume of the node.'
    : '';
  return (isVital ? failed : warning)(
    'SettingsDiffer',
    `at boot kbmd will not have the ${differing.map((name) => `"${name}"`).join(', ')} that this command has`,
    `Put what the node should use in ${file}, since flags and variables do not reach kbmd.${caution}`,
  );
}
