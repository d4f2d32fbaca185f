import type { Argv } from 'yargs';
import { checkStartUp, diagnose } from '../../agent/doctor/doctor.js';
import { about, type Finding, isFailure, standsInTheWay } from '../../agent/doctor/finding.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { UsageError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import { certificateRenewal } from '../kbmd/certificate.js';
import { resolveVolumes } from '../shared/node.js';
import { printJson, printTable, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { type GlobalFlags, type Node, openNodeAnywhere } from './context.js';
import { findingRows, thisHost } from './findings.js';

/** kbmd does not start with these wrong, and so gives no key. */
function checkRenewalSettings(settings: NodeSettings): Finding[] {
  try {
    certificateRenewal(settings, { info: tell, warn: tell });
    return [];
  } catch (error) {
    return [about('settings').error(error)];
  }
}

async function examine(flags: GlobalFlags): Promise<Finding[]> {
  let node: Node;
  try {
    node = await openNodeAnywhere(flags);
  } catch (error) {
    if (error instanceof UsageError) throw error;
    return [about('settings').error(error), ...(await checkStartUp(undefined, [], thisHost(), false))];
  }
  const { context, settings } = node;
  const findings = await diagnose(context, settings, resolveVolumes(settings.volumes ?? []), thisHost());
  return [...findings, ...checkRenewalSettings(settings)];
}

function verdict(findings: Finding[]): string {
  const failures = findings.filter(isFailure).length;
  if (failures > 0) return `The next boot will need somebody: ${plural(failures, 'check')} failed.`;
  return findings.some(standsInTheWay)
    ? 'The next boot may need somebody: not everything could be checked.'
    : 'The next boot will need nobody.';
}

export function doctorCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'doctor',
    'Check all that the next boot needs, and exit with 0 only if it will need nobody',
    (command) => command.option('json', jsonOption).example('$0 doctor && reboot', ''),
    async (flags) => {
      const findings = await examine(flags);
      const ready = !findings.some(standsInTheWay);
      if (!ready) process.exitCode = 1;
      if (flags.json) return printJson({ ready, findings });
      printTable(findings.flatMap(findingRows));
      tell(verdict(findings));
    },
  );
}
