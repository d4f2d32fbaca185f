import { sweepEveryPoint } from './every-point.js';

sweepEveryPoint('enrolment');
